/*
 * body.c
 *	  A request's body, inflated within a limit, as its route's function takes it.
 */
#include "postgres.h"

#include "base/characters.h"
#include "formats/json/json_any.h"
#include "formats/text/decompress.h"
#include "formats/text/unpack.h"
#include "portal/protocol/bounds.h"
#include "portal/responder/body.h"

static void
check_encoding(const char *encoding, Span body)
{
	if (encoding == NULL || pg_strcasecmp(encoding, "identity") == 0)
		return;
	if (pg_strcasecmp(encoding, "gzip") != 0 && pg_strcasecmp(encoding, "x-gzip") != 0 &&
		pg_strcasecmp(encoding, "deflate") != 0 && pg_strcasecmp(encoding, "zstd") != 0)
		ereport(ERROR, errcode(ERRCODE_HTTP_UNSUPPORTED), errmsg("unsupported_encoding"),
				errdetail("The Content-Encoding may be gzip, deflate or zstd."));
	if (!is_compressed(body))
		ereport(ERROR, errcode(ERRCODE_DATA_EXCEPTION),
				errmsg("the body is said to be compressed, and is not"));
}

/* Compression is told by its first bytes, so a .gz file needs no Content-Encoding. */
static bytea *
inflate_body(Span body, size_t limit, bool may_be_binary)
{
	Unpacker *unpacker = unpacker_create();
	StringInfoData inflated;
	const char *problem;

	initStringInfo(&inflated);
	appendStringInfoSpaces(&inflated, VARHDRSZ);
	if (may_be_binary)
		unpacker_expect_binary(unpacker);
	unpacker_feed(unpacker, body.data, body.length);
	if (unpacker_read(unpacker, &inflated, (int) (VARHDRSZ + limit + 1)))
		ereport(ERROR, errcode(ERRCODE_HTTP_TOO_LARGE), errmsg("too_large"),
				errdetail("This body may have up to %zu MiB, once inflated.", limit / MIB));

	problem = unpacker_problem(unpacker, true);
	if (problem == NULL && is_compressed((Span){inflated.data + VARHDRSZ, inflated.len - VARHDRSZ}))
		problem = "it is compressed twice";
	if (problem != NULL)
		ereport(ERROR, errcode(ERRCODE_DATA_EXCEPTION),
				errmsg("nothing of the body was stored: %s", problem));

	SET_VARSIZE(inflated.data, inflated.len);
	return (bytea *) inflated.data;
}

/* An empty body is an empty object. */
static Datum
read_object(const bytea *body)
{
	Span text = without_byte_order_mark((Span){VARDATA(body), VARSIZE(body) - VARHDRSZ});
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

Datum
request_body(const Request *request)
{
	Span body = request->message->body;

	check_encoding(request->message->fields[FIELD_CONTENT_ENCODING], body);
	if (request->call.route->takes_bytes)
		return PointerGetDatum(inflate_body(
			body,
			request->call.route->format == FORMAT_OTLP ? MAX_TRACES_BYTES : MAX_INFLATED_BYTES,
			true));
	return read_object(inflate_body(body, MAX_JSON_BODY_BYTES, false));
}
