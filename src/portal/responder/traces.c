/*
 * traces.c
 *	  OTLP over HTTP, which is answered in the form that it came in.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "formats/otlp/otlp_answer.h"
#include "portal/responder/traces.h"

static bool
is_protobuf(const Visit *visit)
{
	return is_media_type(visit->question->fields[FIELD_CONTENT_TYPE], PROTOBUF_TYPE);
}

void
visit_check_otlp(const Visit *visit)
{
	if (!is_protobuf(visit) &&
		!is_media_type(visit->question->fields[FIELD_CONTENT_TYPE], "application/json"))
		ereport(ERROR, errcode(ERRCODE_HTTP_UNSUPPORTED), errmsg("unsupported_media_type"),
				errdetail("The Content-Type must be " PROTOBUF_TYPE " or application/json."));
}

/* "response" is OTLP's in JSON. */
void
visit_set_otlp(Visit *visit, Datum response)
{
	const char *partial = jsonb_member(response, "partialSuccess");
	Datum loss = partial ? DirectFunctionCall1(jsonb_in, CStringGetDatum(partial)) : 0;
	OtlpAnswer *answer = palloc(sizeof(OtlpAnswer));

	if (!is_protobuf(visit))
	{
		visit_set_body(visit, FORMAT_JSON, answer_text(visit->request.route, response));
		return;
	}

	otlp_write_response(answer,
						partial ? strtoll(jsonb_member(loss, "rejectedSpans"), NULL, 10) : 0,
						partial ? jsonb_member(loss, "errorMessage") : NULL);
	visit->reply.fields[FIELD_CONTENT_TYPE] = PROTOBUF_TYPE;
	visit->reply.body = (Span){(const char *) answer->bytes, answer->length};
}
