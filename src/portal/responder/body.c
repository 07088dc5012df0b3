/*
 * body.c
 *	  A request's body, inflated within a limit, as its route's function takes it.
 *
 * Content-Encoding is only checked.  The unpacker tells a format by its first bytes, so
 * a compressed file needs no header.
 */
#include "postgres.h"

#include "base/characters.h"
#include "formats/json/json_any.h"
#include "formats/text/decompress.h"
#include "formats/text/unpack.h"
#include "ingest/kind.h"
#include "portal/protocol/bounds.h"
#include "portal/responder/body.h"
#include "portal/responder/transact.h"

#define ENCODINGS "gzip, deflate, zstd"
#define MAX_LAYERS 3

/* How many codings the header lists, or -1 if one is unknown.  See RFC 9110, 5.6.1 and 8.4. */
static int
count_encodings(const Request *request)
{
	const char *header = request->message->fields[FIELD_CONTENT_ENCODING];
	int count = 0;
	char *rest;

	for (char *name = strtok_r(pstrdup(header ? header : ""), ", \t", &rest); name != NULL;
		 name = strtok_r(NULL, ", \t", &rest))
	{
		if (pg_strcasecmp(name, "gzip") == 0 || pg_strcasecmp(name, "x-gzip") == 0 ||
			pg_strcasecmp(name, "deflate") == 0 || pg_strcasecmp(name, "zstd") == 0)
			count++;
		else if (pg_strcasecmp(name, "identity") != 0)
			return -1;
	}
	return count;
}

void
request_check_encoding(Request *request)
{
	if (count_encodings(request) >= 0)
		return;
	request->reply.fields[FIELD_ACCEPT_ENCODING] = ENCODINGS;
	ereport(ERROR, errcode(ERRCODE_HTTP_UNSUPPORTED), errmsg("unsupported_encoding"),
			errdetail("The Content-Encodings are: " ENCODINGS "."));
}

static size_t
inflated_limit(const RouteCall *call)
{
	const Kind *kind = call->route->scope == SCOPE_INGEST ? kind_named(call->id) : NULL;

	if (!call->route->takes_bytes)
		return MAX_JSON_BODY_BYTES;
	if (call->route->format == FORMAT_OTLP)
		return MAX_TRACES_BYTES;
	if (kind != NULL && kind->take_document != NULL)
		return Min(kind->max_record_bytes, MAX_INFLATED_BYTES);
	return MAX_INFLATED_BYTES;
}

static Span
bytes_of(const bytea *value)
{
	return (Span){VARDATA(value), VARSIZE(value) - VARHDRSZ};
}

static void
refuse_body(const char *problem)
{
	ereport(ERROR, errcode(ERRCODE_DATA_EXCEPTION),
			errmsg("nothing of the body was stored: %s", problem));
}

/* The result ends in a NUL, which its length leaves out. */
static bytea *
unpack_layer(Span bytes, size_t limit, bool may_be_binary)
{
	Unpacker *unpacker = unpacker_create();
	StringInfoData inflated;
	const char *problem;

	initStringInfo(&inflated);
	appendStringInfoSpaces(&inflated, VARHDRSZ);
	if (may_be_binary)
		unpacker_expect_binary(unpacker);
	unpacker_feed(unpacker, bytes.data, bytes.length);
	if (unpacker_read(unpacker, &inflated, (int) (VARHDRSZ + limit + 1)))
		ereport(ERROR, errcode(ERRCODE_HTTP_TOO_LARGE), errmsg("too_large"),
				errdetail("This body may have up to %zu MiB, once inflated.", limit / MIB));

	problem = unpacker_problem(unpacker, true);
	if (problem != NULL)
		refuse_body(problem);
	SET_VARSIZE(inflated.data, inflated.len);
	return (bytea *) inflated.data;
}

/* No layer may be left, since ingest would inflate it without a limit. */
static bytea *
inflate_body(const Request *request, size_t limit)
{
	int layers = is_compressed(request->message->body);
	bytea *body = unpack_layer(request->message->body, limit, true);

	for (; is_compressed(bytes_of(body)); layers++)
	{
		bytea *outer = body;

		if (layers == MAX_LAYERS)
			refuse_body("it is compressed more than three times");
		body = unpack_layer(bytes_of(outer), limit, true);
		pfree(outer);
	}

	if (layers < count_encodings(request))
		refuse_body("it is not compressed as its Content-Encoding says");
	return body;
}

/* An empty body is an empty object. */
static Datum
read_object(const bytea *body)
{
	Span text = without_byte_order_mark(bytes_of(body));
	JsonReader json;
	Datum object = 0;

	if (strspn(text.data, " \t\r\n") == text.length)
		text = (Span){"{}", 2};

	json_begin(&json, text.data, text.length);
	if (json_at(&json, JSON_TOKEN_OBJECT_START))
		json_read_any(&json, &object);
	else
		json_fail(&json, "it is not a JSON object");
	if (!json_end(&json))
		ereport(ERROR, errcode(ERRCODE_INVALID_TEXT_REPRESENTATION),
				errmsg("the body is refused: %s", json.problem));
	return object;
}

/* This also gives the request time in proportion to its body. */
Datum
request_body(const Request *request)
{
	size_t limit = inflated_limit(&request->call);
	bytea *body;

	responder_restart_clock(limit);
	body = inflate_body(request, limit);
	responder_restart_clock(bytes_of(body).length);
	if (request->call.route->takes_bytes)
		return PointerGetDatum(body);

	/* Now that it is known to be text, UTF-16 shows without a byte-order mark too. */
	return read_object(unpack_layer(bytes_of(body), limit, false));
}
