/*
 * request.c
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
		RouteCall call = route_find(method, target);

		check_jsonb(call.query);
		REQUIRE(call.id == NULL || pg_verifymbstr(call.id, (int) strlen(call.id), true));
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
FUZZ_TARGET(call)
{
	const char *text = as_text(data, length);
	StringInfo encoded = makeStringInfo();
	RouteCall call;

	check_target("GET", pnstrdup(data, length));
	check_target("POST", pnstrdup(data, length));
	if (text[0] == '\0')
		return;

	url_append_encoded(encoded, text);
	call = route_find("GET", psprintf("/v1/runs/%s?workspace=%s", encoded->data, encoded->data));
	REQUIRE(strcmp(call.id, text) == 0 && strcmp(call.workspace, text) == 0);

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
FUZZ_TARGET(request)
{
	static const Field fields[] = {FIELD_METHOD,		FIELD_TARGET,		FIELD_AUTHORIZATION,
								   FIELD_SESSION,		FIELD_CONTENT_TYPE, FIELD_CONTENT_ENCODING,
								   FIELD_LAST_EVENT_ID, FIELD_USER_AGENT};
	Message message = {
		.code = PURPOSE_ANSWER, .fields[FIELD_METHOD] = "GET", .body = {data, length}};
	Request request = {.memory = CurrentMemoryContext, .message = &message};

	for (size_t i = 0; i < lengthof(fields); i++)
	{
		const char *line = take_line(&message.body);

		if (line[0] != '\0')
			message.fields[fields[i]] = line;
	}
	request_answer(&request);
	REQUIRE(request.reply.code >= 200 && request.reply.code != 500);
}
