/*
 * traces.c
 *	  OTLP over HTTP, which is answered in the form that it came in.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "formats/otlp/otlp_answer.h"
#include "portal/responder/traces.h"

static bool
is_protobuf(const Request *request)
{
	return is_media_type(request->message->fields[FIELD_CONTENT_TYPE], PROTOBUF_TYPE);
}

void
request_check_otlp(const Request *request)
{
	if (!is_protobuf(request) &&
		!is_media_type(request->message->fields[FIELD_CONTENT_TYPE], "application/json"))
		ereport(ERROR, errcode(ERRCODE_HTTP_UNSUPPORTED), errmsg("unsupported_media_type"),
				errdetail("The Content-Type must be " PROTOBUF_TYPE " or application/json."));
}

/* "response" is OTLP's in JSON. */
void
request_set_otlp(Request *request, Datum response)
{
	const char *partial = jsonb_member(response, "partialSuccess");
	Datum loss = partial ? DirectFunctionCall1(jsonb_in, CStringGetDatum(partial)) : 0;
	OtlpAnswer *answer = palloc(sizeof(OtlpAnswer));

	if (!is_protobuf(request))
	{
		request_set_body(request, FORMAT_JSON, answer_text(request->call.route, response));
		return;
	}

	otlp_write_response(answer,
						partial ? strtoll(jsonb_member(loss, "rejectedSpans"), NULL, 10) : 0,
						partial ? jsonb_member(loss, "errorMessage") : NULL);
	request->reply.fields[FIELD_CONTENT_TYPE] = PROTOBUF_TYPE;
	request->reply.body = (Span){(const char *) answer->bytes, answer->length};
}
