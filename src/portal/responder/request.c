/*
 * request.c
 *	  One request, as a responder works on it.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/fmgrprotos.h"

#include "base/jsonb_build.h"
#include "formats/text/utf8.h"
#include "portal/protocol/bounds.h"
#include "portal/responder/request.h"

void
request_set_body(Request *request, Format format, const char *text)
{
	static const char *const content_types[] = {
		[FORMAT_HTML] = "text/html; charset=utf-8",
		[FORMAT_JSON] = "application/json",
		[FORMAT_METRICS] = "text/plain; version=0.0.4; charset=utf-8",
		[FORMAT_CSV] = "text/csv; charset=utf-8",
		[FORMAT_TEXT] = "text/plain; charset=utf-8",
		[FORMAT_EVENTS] = "text/event-stream",
	};

	if (strlen(text) > MAX_ANSWER_BYTES)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("the answer would be larger than %zu MiB", MAX_ANSWER_BYTES / MIB));

	text = text_to_utf8(text);
	request->reply.fields[FIELD_CONTENT_TYPE] = content_types[format];
	request->reply.body = (Span){text, strlen(text)};
}

/* As ->> gives it. */
char *
jsonb_member(Datum object, const char *key)
{
	JsonbValue *value = jsonb_find(&DatumGetJsonbP(object)->root, key);

	if (value == NULL || value->type == jbvNull)
		return NULL;
	return TextDatumGetCString(
		DirectFunctionCall2(jsonb_object_field_text, object, CStringGetTextDatum(key)));
}
