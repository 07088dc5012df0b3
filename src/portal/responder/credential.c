/*
 * credential.c
 *	  Tokens and sessions: who is asking.
 *
 * A secret is hashed here, and only its hash reaches SQL, so that no log or plan can
 * show it.  A session's cookie only ever reads: a write needs a token, which no other
 * site can make a browser send.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgrprotos.h"

#include "base/id_table.h"
#include "formats/text/url.h"
#include "pg/access.h"
#include "pg/query.h"
#include "portal/responder/credential.h"
#include "portal/responder/scope.h"

#define SESSION_BYTES 32
#define HOME_PAGE "/portal"

static char *
hex_of(const char *bytes, size_t length)
{
	char *hex = palloc0(2 * length + 1);

	hex_encode(bytes, length, hex);
	return hex;
}

static char *
hash_of(const char *secret)
{
	bytea *hash = DatumGetByteaP(DirectFunctionCall1(sha256_bytea, CStringGetTextDatum(secret)));

	return hex_of(VARDATA(hash), VARSIZE(hash) - VARHDRSZ);
}

static bool
is_read(const Request *request)
{
	const char *method = request->message->fields[FIELD_METHOD];

	return strcmp(method, "GET") == 0 || strcmp(method, "HEAD") == 0;
}

static void
refuse_stranger(void)
{
	ereport(ERROR, errcode(ERRCODE_HTTP_UNAUTHORIZED), errmsg("unauthorized"));
}

static void
accept_secret(Request *request, const char *secret, bool is_session)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.authenticate($1, $2)"};
	const char *asked = request->call.workspace;
	bool is_null;
	Row row;

	request->credential = hash_of(secret);
	if (query_run(&query, text_argument(request->credential), bool_argument(is_session)) == 0)
		refuse_stranger();

	row = query_row(0);
	request->role = DatumGetObjectId(row_value(&row, "member", OIDOID, &is_null));
	request->actor = GetUserNameFromId(request->role, false);
	request->workspace = row_text(&row, "home_workspace");
	request->is_write_only = row_bool(&row, "is_write_only");
	request->scopes = row_texts(&row, "scopes");

	if (asked == NULL)
		request->call.workspace = request->workspace;
	else if (strlen(asked) < sizeof(Id) && role_may_use_workspace(request->role, asked))
		request->workspace = asked;
}

/*
 * Mitos can set no header for its events.  A URL ends up in logs, so its token must
 * be of little use.
 */
static bool
accept_token_in_url(Request *request)
{
	RouteCall *call = &request->call;
	const char *token = route_parameter(call, "token");

	if (token == NULL || call->route == NULL || call->route->scope != SCOPE_INGEST ||
		strcmp(call->id, "cloudevent") != 0)
		return false;

	call->query = DatumGetJsonbP(DirectFunctionCall2(jsonb_delete, JsonbPGetDatum(call->query),
													 CStringGetTextDatum("token")));
	accept_secret(request, token, false);
	if (!request_only_sends(request))
		ereport(ERROR, errcode(ERRCODE_HTTP_FORBIDDEN), errmsg("write_only_token_needed"));
	return true;
}

void
request_authenticate(Request *request)
{
	const char *token = message_bearer_token(request->message);
	const char *session = request->message->fields[FIELD_SESSION];

	if (token != NULL)
	{
		accept_secret(request, token, false);
		return;
	}

	if (accept_token_in_url(request))
		return;
	if (session == NULL)
		refuse_stranger();
	accept_secret(request, session, true);
	if (!is_read(request))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("a session can only read; send a token to write"));
}

static void
redirect(Request *request, const char *path)
{
	request->reply.code = 303;
	request->reply.fields[FIELD_LOCATION] = path;
}

static void
set_cookie(Request *request, const char *value, int64 seconds)
{
	request->reply.fields[FIELD_SET_COOKIE] =
		psprintf(SESSION_COOKIE "=%s; Path=/; Max-Age=%lld; HttpOnly; SameSite=Lax%s", value,
				 (long long) seconds, request->message->fields[FIELD_SECURE] ? "; Secure" : "");
}

/* Browsers take "//host" and "/\host" for other sites, and drop tabs before they look. */
static bool
is_local_path(const char *path)
{
	if (path == NULL || path[0] != '/' || path[1] == '/')
		return false;
	for (const char *c = path; *c != '\0'; c++)
	{
		if (*c <= ' ' || *c > '~' || *c == '\\')
			return false;
	}
	return true;
}

/* The token is in the form's body, or in the link's query. */
static void
log_in(Request *request)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.open_session($1, $2) AS seconds"};
	const char *token;
	const char *next;
	const char *session;
	char secret[SESSION_BYTES];
	Row row;

	if (!is_read(request))
		request->call.query = url_read_query(request->message->body);
	token = route_parameter(&request->call, "token");
	next = route_parameter(&request->call, "next");
	if (token == NULL)
		refuse_stranger();

	token += strspn(token, " \t");
	token = pnstrdup(token, strcspn(token, " \t\r\n"));
	accept_secret(request, token, false);
	request_require_scope(request, SCOPE_READ);
	if (!pg_strong_random(secret, sizeof(secret)))
		elog(ERROR, "could not generate a session");
	session = psprintf("%0*x%s", CLIENT_KEY_DIGITS, token_client_key(token),
					   hex_of(secret, sizeof(secret)));

	query_run(&query, text_argument(request->credential), text_argument(hash_of(session)));
	row = query_row(0);
	set_cookie(request, session, row_int64(&row, "seconds"));
	redirect(request, is_local_path(next) ? next : HOME_PAGE);
}

static void
log_out(Request *request)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.close_session($1)"};
	const char *session = request->message->fields[FIELD_SESSION];

	if (session != NULL)
		query_run(&query, text_argument(hash_of(session)));
	set_cookie(request, "", 0);
	redirect(request, HOME_PAGE);
}

bool
request_is_about_session(const Request *request)
{
	const char *path = request->call.path;

	return strcmp(path, "/") == 0 || strcmp(path, "/login") == 0 ||
		   (strcmp(path, "/logout") == 0 && !is_read(request));
}

void
request_handle_session(Request *request)
{
	request->pattern = request->call.path;
	if (!is_read(request) && request->message->fields[FIELD_CROSS_SITE] != NULL)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("this form was sent from another site"));

	if (strcmp(request->pattern, "/login") == 0)
		log_in(request);
	else if (strcmp(request->pattern, "/logout") == 0)
		log_out(request);
	else
		redirect(request, HOME_PAGE);
}
