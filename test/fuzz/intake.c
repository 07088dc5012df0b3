/*
 * intake.c
 *	  The targets that take an input all the way into its tables.  No input may raise an error.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "ingest/intake.h"
#include "pg/access.h"
#include "targets.h"

typedef struct Input
{
	const Kind *kind;
	Span body;
} Input;

static void
find_kind(void *arg)
{
	Input *input = arg;

	input->kind = kind_named(as_text(take_line(&input->body), NAMEDATALEN));
}

/* The first line names a kind.  Returns false if it does not. */
static bool
read_input(const char *data, size_t length, Input *input)
{
	input->body = (Span){data, length};
	return try_and_undo(find_kind, input) == NULL;
}

FUZZ_TARGET(ingest)
{
	Input input;

	if (read_input(data, length, &input))
		require_no_error(
			try_sql(psprintf("SELECT crabtel.ingest('%s', $1)", input.kind->name), input.body));
}

static void
take_polled(void *arg)
{
	const Input *input = arg;
	const Kind *kind = input->kind;
	const char *location = psprintf("http://127.0.0.1:1%s", kind->usual_path);
	Poll poll = {.content_type = input->body.length % 8 == 0 ? "openmetrics" : "",
				 .series_limit = 5};
	Intake intake = {.kind = kind,
					 .source = "polled",
					 .workspace = "default",
					 .began_at = GetCurrentTimestamp(),
					 .poll = &poll};
	Caller caller = begin_as_owner();

	if (kind->page_url != NULL)
	{
		const char *next =
			kind->page_url(location, kind->page_url(location, NULL, (Span){0}), input->body);

		REQUIRE(next == NULL || strpbrk(next, " \r\n#") == NULL);
	}
	intake_take_document(&intake, input->body);
	intake_finish(&intake);
	end_as_owner(caller);
}

FUZZ_TARGET(poll)
{
	Input input;

	if (read_input(data, length, &input) && input.kind->usual_path != NULL)
		require_no_error(try_and_undo(take_polled, &input));
}
