/*
 * visit.c
 *	  The targets for what a responder makes of a request.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"

#include "formats/text/url.h"
#include "portal/responder/answer.h"
#include "portal/responder/transact.h"
#include "targets.h"

/* A target may be refused, but only for not being text. */
static void
check_target(const char *method, const char *target)
{
	MemoryContext memory = CurrentMemoryContext;

	PG_TRY();
	{
		Request request = request_parse(method, target);

		check_jsonb(request.query);
		REQUIRE(request.id == NULL || pg_verifymbstr(request.id, (int) strlen(request.id), true));
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(memory);
		REQUIRE(geterrcode() == ERRCODE_CHARACTER_NOT_IN_REPERTOIRE);
		FlushErrorState();
	}
	PG_END_TRY();
}

/* The input is tried as a request's target, and as an id and a parameter in one. */
FUZZ_TARGET(request)
{
	const char *text = as_text(data, length);
	StringInfo encoded = makeStringInfo();
	Request request;

	check_target("GET", pnstrdup(data, length));
	check_target("POST", pnstrdup(data, length));
	if (text[0] == '\0')
		return;

	url_append_encoded(encoded, text);
	request =
		request_parse("GET", psprintf("/v1/runs/%s?workspace=%s", encoded->data, encoded->data));
	REQUIRE(strcmp(request.id, text) == 0 && strcmp(request.workspace, text) == 0);

	/* A form's body has no terminator. */
	if (memchr(data, '%', length) == NULL && pg_verifymbstr(data, (int) length, true))
		check_jsonb(url_read_query((Span){data, length}));
}

STAND_IN(responder_transact);

const ErrorData *
__wrap_responder_transact(Callback work, void *arg)
{
	return try_and_undo(work, arg);
}

/* The input is a line for each of these fields, and then the body.  setup.sql has the tokens. */
FUZZ_TARGET(visit)
{
	static const Field fields[] = {FIELD_METHOD,		FIELD_TARGET,		FIELD_AUTHORIZATION,
								   FIELD_SESSION,		FIELD_CONTENT_TYPE, FIELD_CONTENT_ENCODING,
								   FIELD_LAST_EVENT_ID, FIELD_USER_AGENT};
	Message question = {
		.code = PURPOSE_ANSWER, .fields[FIELD_METHOD] = "GET", .body = {data, length}};
	Visit visit = {.memory = CurrentMemoryContext, .question = &question};

	for (size_t i = 0; i < lengthof(fields); i++)
	{
		const char *line = take_line(&question.body);

		if (line[0] != '\0')
			question.fields[fields[i]] = line;
	}
	visit_answer(&visit);
	REQUIRE(visit.reply.code >= 200 && visit.reply.code != 500);
}
