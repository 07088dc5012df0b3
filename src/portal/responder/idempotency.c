/*
 * idempotency.c
 *	  Gives a repeated write the answer that it got the first time.
 *
 * The Idempotency-Key and the answer commit with the write, so either all are stored or
 * none is.  sql/portal/idempotency.sql keeps them.
 */
#include "postgres.h"

#include "utils/fmgrprotos.h"

#include "pg/query.h"
#include "portal/protocol/bounds.h"
#include "portal/responder/idempotency.h"

static const char *
key_of(const Request *request)
{
	return request->message->fields[FIELD_IDEMPOTENCY_KEY];
}

/* Of the bytes of a text, a bytea or a jsonb. */
static Argument
hash_argument(Datum value)
{
	return bytea_argument(DatumGetByteaP(DirectFunctionCall1(sha256_bytea, value)));
}

static Argument
jsonb_argument(Datum value)
{
	return (Argument){.type = JSONBOID, .value = value};
}

void
idempotency_check_key(const Request *request)
{
	if (key_of(request) != NULL && strlen(key_of(request)) > MAX_IDEMPOTENCY_KEY_BYTES)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("an Idempotency-Key may have up to %d bytes", MAX_IDEMPOTENCY_KEY_BYTES));
}

/* Returns true with the earlier answer, or claims the key.  "body" is inflated, as gzip varies. */
bool
idempotency_recall(Request *request, Datum body, Datum *answer)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.claim_idempotency_key($1, $2, $3, $4) AS answer"};
	const RouteCall *call = &request->call;
	const char *target;
	bool is_new;
	Row row;

	if (key_of(request) == NULL)
		return false;

	target = psprintf("%s %s %s", call->route->pattern, JsonbToCString(NULL, &call->query->root, 0),
					  call->id ? call->id : "");
	query_run(&query, text_argument(request->credential),
			  hash_argument(CStringGetTextDatum(key_of(request))),
			  hash_argument(CStringGetTextDatum(target)), hash_argument(body));
	row = query_row(0);
	*answer = row_value(&row, "answer", JSONBOID, &is_new);
	if (!is_new)
		request->reply.fields[FIELD_REPLAYED] = "true";
	return !is_new;
}

void
idempotency_remember(const Request *request, Datum answer)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.remember_answer($1, $2, $3)"};

	if (key_of(request) != NULL)
		query_run(&query, text_argument(request->credential),
				  hash_argument(CStringGetTextDatum(key_of(request))), jsonb_argument(answer));
}
