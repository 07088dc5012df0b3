/*
 * answer.c
 *	  Answers a request: who asks, by which route, and what its function returns.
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
#include "portal/responder/idempotency.h"
#include "portal/responder/parameters.h"
#include "portal/responder/refusal.h"
#include "portal/responder/scope.h"
#include "portal/responder/traces.h"
#include "portal/responder/transact.h"

static const Request *current_request;

static Datum
run_as_role(const Request *request, Datum body)
{
	Oid user;
	int security_context;
	Datum answer;

	/* An error ends the transaction, which puts the user back. */
	GetUserIdAndSecContext(&user, &security_context);
	SetUserIdAndSecContext(request->role, security_context | SECURITY_LOCAL_USERID_CHANGE |
											  SECURITY_RESTRICTED_OPERATION);
	answer = route_run(&request->call, body);
	SetUserIdAndSecContext(user, security_context);
	return answer;
}

/* A watch is where a stream has come to, and the credential that it must not outlive. */
static void
set_events(Request *request, Datum answer)
{
	request->reply.fields[FIELD_WATCH] = psprintf(
		"{\"credential\": \"%s\", %s", request->credential, jsonb_member(answer, "watch") + 1);
	request->reply.fields[FIELD_WATCHER] = request->actor;
	request_set_body(request, FORMAT_EVENTS, jsonb_member(answer, "text"));
}

/* The query names the workspace, since another of the role's may have a sandbox of the same id. */
static void
resume_watch(Request *request)
{
	Datum watch = DirectFunctionCall1(
		jsonb_in,
		CStringGetDatum(pnstrdup(request->message->body.data, request->message->body.length)));
	StringInfo query = makeStringInfo();

	request->call.workspace = jsonb_member(watch, "workspace_id");
	request->call.last_event_id = jsonb_member(watch, "seq");
	appendStringInfoString(query, "workspace=");
	url_append_encoded(query, request->call.workspace);
	request->call.query = url_read_query((Span){query->data, query->len});
}

/* All this is checked before the client uploads a large body. */
static void
check_write(Request *request)
{
	if (!role_may_write(request->role))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE), errmsg("this role can only read"));
	if (request->call.route->format == FORMAT_OTLP)
		request_check_otlp(request);
	request_check_encoding(request);
	idempotency_check_key(request);
}

static void
check_route(Request *request)
{
	RouteCall *call = &request->call;

	request->pattern = call->route ? call->route->pattern : "unknown";
	if (call->route != NULL || request->is_write_only)
		request_require_scope(request, call->route ? call->route->scope : SCOPE_READ);
	if (call->route == NULL && call->allowed_methods != NULL)
	{
		request->reply.fields[FIELD_ALLOW] = call->allowed_methods;
		ereport(ERROR, errcode(ERRCODE_HTTP_WRONG_METHOD), errmsg("method_not_allowed"));
	}
	if (call->route == NULL)
		ereport(ERROR, errcode(ERRCODE_NO_DATA_FOUND), errmsg("there is no such page"));

	if (strcmp(call->route->method, "POST") == 0)
		check_write(request);

	parameters_check(call);
	parameters_require_known(call);
	if (call->warning != NULL)
		request->reply.fields[FIELD_WARNING] = psprintf("299 - \"%s\"", call->warning);
}

/* A token that cannot read learns only what became of its write. */
static Datum
receipt_for(Datum answer)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.receipt($1) AS receipt"};
	bool is_null;
	Row row;

	query_run(&query, {.type = JSONBOID, .value = answer});
	row = query_row(0);
	return row_value(&row, "receipt", JSONBOID, &is_null);
}

static Datum
run_write(Request *request)
{
	Datum body = request_body(request);
	Datum answer;

	if (idempotency_recall(request, body, &answer))
		return answer;

	answer = run_as_role(request, body);
	if (!request->call.route->takes_bytes && !request_has_scope(request, SCOPE_READ))
		answer = receipt_for(answer);
	idempotency_remember(request, answer);
	return answer;
}

/* The wait for a standby has its own time, however long the body took. */
static void
prepare_to_commit(Request *request)
{
	responder_restart_clock(0);
	CHECK_FOR_INTERRUPTS();
	if (request->mailbox != NULL)
		pg_atomic_exchange_u32(&request->mailbox->is_committing, true);
}

static void
run_route(Request *request)
{
	const Route *route = request->call.route;
	bool is_write = strcmp(route->method, "POST") == 0;
	const char *last_event_id = request->message->fields[FIELD_LAST_EVENT_ID];
	Datum answer;

	request->call.last_event_id = last_event_id ? valid_text(last_event_id) : NULL;
	if (request->message->code == PURPOSE_FOLLOW)
		resume_watch(request);

	XactReadOnly = !is_write;
	answer = is_write ? run_write(request) : run_as_role(request, 0);

	request->reply.code = route->status ? route->status : 200;
	if (route->file_namer != NULL)
		request->reply.fields[FIELD_DISPOSITION] =
			psprintf("attachment; filename=\"%s\"", route_file_name(&request->call));
	if (route->format == FORMAT_EVENTS)
		set_events(request, answer);
	else if (route->format == FORMAT_OTLP)
		request_set_otlp(request, answer);
	else
		request_set_body(request, route->format, answer_text(route, answer));

	if (is_write)
		prepare_to_commit(request);
}

static void
handle(void *arg)
{
	Request *request = arg;
	const Message *message = request->message;

	MemoryContextSwitchTo(request->memory);
	request->call = route_find(message->fields[FIELD_METHOD],
							   message->fields[FIELD_TARGET] ? message->fields[FIELD_TARGET] : "");

	if (request_is_about_session(request) && message->code == PURPOSE_ANSWER)
	{
		request_handle_session(request);
		return;
	}

	request_authenticate(request);
	check_route(request);
	if (message->code == PURPOSE_CHECK)
		request->reply.code = 100;
	else
		run_route(request);
}

static void
sweep(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.sweep_streams($1) AS verdicts"};
	Request *request = arg;
	Row row;

	MemoryContextSwitchTo(request->memory);
	query_run(&query,
			  text_argument(pnstrdup(request->message->body.data, request->message->body.length)));
	row = query_row(0);
	request->reply.code = 200;
	request_set_body(request, FORMAT_JSON, row_text(&row, "verdicts"));
}

/* Fill in the reply.  No error leaves this. */
void
request_answer(Request *request)
{
	const ErrorData *error;

	current_request = request;
	error = responder_transact(request->message->code == PURPOSE_SWEEP ? sweep : handle, request);
	current_request = NULL;
	if (error != NULL)
		refuse_request(request, error);
}

/* SQL: who is making a change, for the audit log.  A function's owner is never the one. */
PG_FUNCTION_INFO_V1(crabtel_actor);
Datum
crabtel_actor(PG_FUNCTION_ARGS)
{
	const char *user_agent =
		current_request ? current_request->message->fields[FIELD_USER_AGENT] : NULL;
	TupleDesc type;
	Row row;

	get_call_result_type(fcinfo, NULL, &type);
	row = row_of_nulls(BlessTupleDesc(type));
	if (current_request == NULL)
	{
		row_put_text(&row, "actor_id", GetUserNameFromId(GetOuterUserId(), false));
		row_put_text(&row, "actor_type", MyBackendType == B_BG_WORKER ? "worker" : "role");
	}
	else
	{
		row_put_text(&row, "actor_id", current_request->actor);
		row_put_text(&row, "actor_type", "token");
		row_put_text(&row, "ip", current_request->message->fields[FIELD_ADDRESS]);
		row_put_text(&row, "request_id", current_request->reply.fields[FIELD_REQUEST_ID]);
		row_put_text(&row, "user_agent",
					 user_agent ? mask_credentials(valid_text(user_agent), false) : NULL);
	}
	return HeapTupleGetDatum(row_to_tuple(&row));
}
