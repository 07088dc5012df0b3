/*
 * refusal.c
 *	  Turns an error into an HTTP answer.
 *
 * Programs get {"error": name}, and a "message" where that can help.  People get a
 * page.  What we did not foresee goes to the server's log, and not to the client.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/json.h"

#include "base/fault.h"
#include "pg/query.h"
#include "portal/responder/refusal.h"
#include "portal/responder/transact.h"

typedef struct Refusal
{
	Request *request;
	int status;
	const char *name;
	const char *message; /* may be NULL */
} Refusal;

static Refusal
classify(const ErrorData *error)
{
	const char *state = unpack_sql_state(error->sqlerrcode);
	int category = ERRCODE_TO_CATEGORY(error->sqlerrcode);
	const char *message =
		error->hint ? psprintf("%s. %s", error->message, error->hint) : error->message;

	if (strncmp(state, "PT", 2) == 0)
		return (Refusal){NULL, (int) strtol(state + 2, NULL, 10), error->message, error->detail};
	if (error->sqlerrcode == ERRCODE_NO_DATA_FOUND)
		return (Refusal){NULL, 404, "not_found", message};
	if (error->sqlerrcode == ERRCODE_INSUFFICIENT_PRIVILEGE)
		return (Refusal){NULL, 403, "forbidden", message};
	if (error->sqlerrcode == ERRCODE_TOO_MANY_ROWS || error->sqlerrcode == ERRCODE_UNIQUE_VIOLATION)
		return (Refusal){NULL, 409, "conflict", message};
	if (category == ERRCODE_DATA_EXCEPTION || category == ERRCODE_INTEGRITY_CONSTRAINT_VIOLATION ||
		category == ERRCODE_PROGRAM_LIMIT_EXCEEDED)
		return (Refusal){NULL, 400, "invalid_request", message};
	if (category == ERRCODE_CONNECTION_EXCEPTION)
		return (Refusal){NULL, 503, "unavailable", message};
	if (error->sqlerrcode == ERRCODE_QUERY_CANCELED)
		return (Refusal){NULL, 503, "unavailable", "it took longer than crabtel.portal_timeout"};
	if (error_is_passing(error->sqlerrcode))
		return (Refusal){NULL, 503, "unavailable", "the database is busy or short of room"};
	return (Refusal){NULL, 500, "internal", "see the server's log"};
}

/* What SQL says of a 403 or a 404 is for people; Crabbox's clients go by the name. */
static void
set_json(const Refusal *refusal, int sqlerrcode)
{
	StringInfoData json;

	initStringInfo(&json);
	appendStringInfoString(&json, "{\"error\": ");
	escape_json(&json, refusal->name);
	if (refusal->message && sqlerrcode != ERRCODE_INSUFFICIENT_PRIVILEGE &&
		sqlerrcode != ERRCODE_NO_DATA_FOUND)
	{
		char *message = pstrdup(refusal->message);

		/* Converting it would take a transaction. */
		for (char *c = message; *c != '\0' && GetDatabaseEncoding() != PG_UTF8; c++)
			*c = IS_HIGHBIT_SET(*c) ? '?' : *c;
		appendStringInfoString(&json, ", \"message\": ");
		escape_json(&json, message);
	}
	appendStringInfoString(&json, "}\n");

	refusal->request->reply.fields[FIELD_CONTENT_TYPE] = "application/json";
	refusal->request->reply.body = (Span){json.data, json.len};
}

static void
set_page(void *arg)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.refusal_page($1, $2, $3, $4)::text AS page"};
	const Refusal *refusal = arg;
	Request *request = refusal->request;
	const char *next = request->message->fields[FIELD_TARGET];
	bool has_tried = false;
	Row row;

	/* A token that was refused must not come back in the page. */
	MemoryContextSwitchTo(request->memory);
	if (strncmp(next, "/login", strlen("/login")) == 0)
	{
		has_tried = request->credential != NULL;
		next = request->call.query ? route_parameter(&request->call, "next") : NULL;
	}
	else if (strstr(next, "token") != NULL)
		next = NULL;

	query_run(&query, int64_argument(refusal->status), text_argument(refusal->message),
			  text_argument(next ? valid_text(next) : NULL), bool_argument(has_tried));
	row = query_row(0);
	request_set_body(request, FORMAT_HTML, row_text(&row, "page"));
}

static bool
is_for_people(const Message *message)
{
	const char *target = message->fields[FIELD_TARGET];

	return target != NULL && strncmp(target, "/v1/", strlen("/v1/")) != 0 &&
		   strncmp(target, "/metrics", strlen("/metrics")) != 0;
}

void
refuse_request(Request *request, const ErrorData *error)
{
	static LoggedFaults logged;
	Refusal refusal = classify(error);
	Fault fault = {0};

	fault_set(&fault, FAULT_STORE, "%s: %s", request->pattern ? request->pattern : "a request",
			  error->message);
	if (refusal.status >= 500 && fault_is_news(&fault, &logged))
		ereport(LOG, errcode(error->sqlerrcode),
				errmsg("crabtel could not answer %s", fault_message(&fault)));

	/* The commit may be what failed. */
	refusal.request = request;
	request->reply = (Message){
		.code = refusal.status,
		.fields = {[FIELD_REQUEST_ID] = request->reply.fields[FIELD_REQUEST_ID],
				   [FIELD_ERROR] = refusal.message ? refusal.message : refusal.name,
				   [FIELD_ALLOW] = request->reply.fields[FIELD_ALLOW],
				   [FIELD_ACCEPT_ENCODING] = request->reply.fields[FIELD_ACCEPT_ENCODING]}};
	if (!is_for_people(request->message) || responder_transact(set_page, &refusal) != NULL)
		set_json(&refusal, error->sqlerrcode);
}
