/*
 * answer.c
 *	  Answers a visit: who asks, by which route, and what its function returns.
 *
 * A request is one transaction, and is answered after that has committed.  The
 * route's function runs as the token's role, in a restricted operation, so
 * row-level security decides what it sees.
 */
#include "postgres.h"

#include "access/xact.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgrprotos.h"

#include "base/fault.h"
#include "formats/text/credentials.h"
#include "formats/text/url.h"
#include "pg/access.h"
#include "pg/query.h"
#include "portal/responder/answer.h"
#include "portal/responder/body.h"
#include "portal/responder/credential.h"
#include "portal/responder/refusal.h"
#include "portal/responder/traces.h"
#include "portal/responder/transact.h"

static const Visit *current_visit;

static Datum
run_as_role(const Visit *visit, Datum body)
{
	Oid user;
	int security_context;
	Datum answer;

	/* An error ends the transaction, which puts the user back. */
	GetUserIdAndSecContext(&user, &security_context);
	SetUserIdAndSecContext(visit->role, security_context | SECURITY_LOCAL_USERID_CHANGE |
											SECURITY_RESTRICTED_OPERATION);
	answer = request_run(&visit->request, body);
	SetUserIdAndSecContext(user, security_context);
	return answer;
}

/* A watch is where a stream has come to, and the credential that it must not outlive. */
static void
set_events(Visit *visit, Datum answer)
{
	visit->reply.fields[FIELD_WATCH] = psprintf("{\"credential\": \"%s\", %s", visit->credential,
												jsonb_member(answer, "watch") + 1);
	visit->reply.fields[FIELD_WATCHER] = visit->actor;
	visit_set_body(visit, FORMAT_EVENTS, jsonb_member(answer, "text"));
}

/* The query names the workspace, since another of the role's may have a sandbox of the same id. */
static void
resume_watch(Visit *visit)
{
	Datum watch = DirectFunctionCall1(
		jsonb_in,
		CStringGetDatum(pnstrdup(visit->question->body.data, visit->question->body.length)));
	StringInfo query = makeStringInfo();

	visit->request.workspace = jsonb_member(watch, "workspace_id");
	visit->request.last_event_id = jsonb_member(watch, "seq");
	appendStringInfoString(query, "workspace=");
	url_append_encoded(query, visit->request.workspace);
	visit->request.query = url_read_query((Span){query->data, query->len});
}

static void
check_route(Visit *visit)
{
	const Request *request = &visit->request;

	visit->pattern = request->route ? request->route->pattern : "unknown";
	if (request->route == NULL && request->allowed_methods != NULL)
	{
		visit->reply.fields[FIELD_ALLOW] = request->allowed_methods;
		ereport(ERROR, errcode(ERRCODE_HTTP_WRONG_METHOD), errmsg("method_not_allowed"));
	}
	if (request->route == NULL)
		ereport(ERROR, errcode(ERRCODE_NO_DATA_FOUND), errmsg("there is no such page"));

	/* So that a reader hears of it before sending a body. */
	if (strcmp(request->route->method, "POST") == 0 && !role_may_write(visit->role))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE), errmsg("this role can only read"));
	if (request->route->format == FORMAT_OTLP)
		visit_check_otlp(visit);
}

static void
run_route(Visit *visit)
{
	const Route *route = visit->request.route;
	bool is_write = strcmp(route->method, "POST") == 0;
	const char *last_event_id = visit->question->fields[FIELD_LAST_EVENT_ID];
	Datum answer;

	visit->request.last_event_id = last_event_id ? valid_text(last_event_id) : NULL;
	if (visit->question->code == PURPOSE_FOLLOW)
		resume_watch(visit);

	XactReadOnly = !is_write;
	answer = run_as_role(visit, is_write ? visit_body(visit) : 0);

	visit->reply.code = route->status ? route->status : 200;
	if (route->format == FORMAT_CSV)
		visit->reply.fields[FIELD_DISPOSITION] =
			psprintf("attachment; filename=\"%s\"", route->pattern + 1);
	if (route->format == FORMAT_EVENTS)
		set_events(visit, answer);
	else if (route->format == FORMAT_OTLP)
		visit_set_otlp(visit, answer);
	else
		visit_set_body(visit, route->format, answer_text(route, answer));
}

static void
handle(void *arg)
{
	Visit *visit = arg;
	const Message *question = visit->question;

	MemoryContextSwitchTo(visit->memory);
	visit->request =
		request_parse(question->fields[FIELD_METHOD],
					  question->fields[FIELD_TARGET] ? question->fields[FIELD_TARGET] : "");

	if (visit_is_about_session(visit) && question->code == PURPOSE_ANSWER)
	{
		visit_handle_session(visit);
		return;
	}

	visit_authenticate(visit);
	check_route(visit);
	if (question->code == PURPOSE_CHECK)
		visit->reply.code = 100;
	else
		run_route(visit);
}

static void
sweep(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.sweep_streams($1) AS verdicts"};
	Visit *visit = arg;
	Row row;

	MemoryContextSwitchTo(visit->memory);
	query_run(&query,
			  text_argument(pnstrdup(visit->question->body.data, visit->question->body.length)));
	row = query_row(0);
	visit->reply.code = 200;
	visit_set_body(visit, FORMAT_JSON, row_text(&row, "verdicts"));
}

/* Fill in the reply.  No error leaves this. */
void
visit_answer(Visit *visit)
{
	const ErrorData *error;

	current_visit = visit;
	error = responder_transact(visit->question->code == PURPOSE_SWEEP ? sweep : handle, visit);
	current_visit = NULL;
	if (error != NULL)
		refuse_visit(visit, error);
}

/* SQL: who is making a change, for the audit log.  A function's owner is never the one. */
PG_FUNCTION_INFO_V1(crabtel_actor);
Datum
crabtel_actor(PG_FUNCTION_ARGS)
{
	const char *user_agent =
		current_visit ? current_visit->question->fields[FIELD_USER_AGENT] : NULL;
	TupleDesc type;
	Row row;

	get_call_result_type(fcinfo, NULL, &type);
	row = row_of_nulls(BlessTupleDesc(type));
	if (current_visit == NULL)
	{
		row_put_text(&row, "actor_id", GetUserNameFromId(GetOuterUserId(), false));
		row_put_text(&row, "actor_type", MyBackendType == B_BG_WORKER ? "worker" : "role");
	}
	else
	{
		row_put_text(&row, "actor_id", current_visit->actor);
		row_put_text(&row, "actor_type", "token");
		row_put_text(&row, "ip", current_visit->question->fields[FIELD_ADDRESS]);
		row_put_text(&row, "request_id", current_visit->reply.fields[FIELD_REQUEST_ID]);
		row_put_text(&row, "user_agent",
					 user_agent ? mask_credentials(valid_text(user_agent), false) : NULL);
	}
	return HeapTupleGetDatum(row_to_tuple(&row));
}
