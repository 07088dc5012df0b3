/*
 * visit.c
 *	  One request, as a responder works on it.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "utils/builtins.h"
#include "utils/fmgrprotos.h"

#include "http/bounds.h"
#include "http/visit.h"

void
visit_set_body(Visit *visit, Format format, const char *text)
{
	static const char *const content_types[] = {
		[FORMAT_HTML] = "text/html; charset=utf-8",
		[FORMAT_JSON] = "application/json",
		[FORMAT_METRICS] = "text/plain; version=0.0.4; charset=utf-8",
		[FORMAT_CSV] = "text/csv; charset=utf-8",
		[FORMAT_EVENTS] = "text/event-stream",
	};
	size_t length = strlen(text);

	if (length > MAX_ANSWER_BYTES)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("the answer would be larger than %zu MiB", MAX_ANSWER_BYTES / MIB));
	if (GetDatabaseEncoding() != PG_UTF8)
		text = pg_server_to_any(text, (int) length, PG_UTF8);

	visit->reply.fields[FIELD_CONTENT_TYPE] = content_types[format];
	visit->reply.body = (Span){text, strlen(text)};
}

/* As ->> gives it. */
char *
jsonb_member(Datum object, const char *key)
{
	JsonbValue *value =
		getKeyJsonValueFromContainer(&DatumGetJsonbP(object)->root, key, (int) strlen(key), NULL);

	if (value == NULL || value->type == jbvNull)
		return NULL;
	return TextDatumGetCString(
		DirectFunctionCall2(jsonb_object_field_text, object, CStringGetTextDatum(key)));
}
