/*
 * otlp_answer.c
 *	  What an OTLP sender is told, in protobuf.
 */
#include "postgres.h"

#include "formats/otlp/otlp.pb-c.h"
#include "formats/otlp/otlp_answer.h"

/* Of these, a sender tries again only after UNAVAILABLE. */
GrpcCode
grpc_code_for(int http_status)
{
	switch (http_status)
	{
		case 200:
			return GRPC_OK;
		case 400:
			return GRPC_INVALID_ARGUMENT;
		case 401:
			return GRPC_UNAUTHENTICATED;
		case 403:
			return GRPC_PERMISSION_DENIED;
		case 413:
			return GRPC_RESOURCE_EXHAUSTED;
		case 404:
		case 405:
		case 415:
			return GRPC_UNIMPLEMENTED;
		case 503:
		case 504:
			return GRPC_UNAVAILABLE;
		default:
			return GRPC_INTERNAL;
	}
}

/* A protobuf string must be UTF-8, whatever the database's encoding and wherever it is cut. */
static char *
copy_as_ascii(char *copy, const char *text)
{
	strlcpy(copy, text ? text : "", OTLP_MAX_MESSAGE_BYTES);
	for (char *c = copy; *c != '\0'; c++)
		*c = IS_HIGHBIT_SET(*c) ? '?' : *c;
	return copy;
}

void
otlp_write_response(OtlpAnswer *answer, int64 rejected, const char *reason)
{
	Otlp__PartialSuccess partial = OTLP__PARTIAL_SUCCESS__INIT;
	Otlp__Response response = OTLP__RESPONSE__INIT;
	char text[OTLP_MAX_MESSAGE_BYTES];

	partial.rejected_spans = rejected;
	partial.error_message = copy_as_ascii(text, reason);
	response.partial_success = rejected > 0 ? &partial : NULL;
	answer->length = otlp__response__pack(&response, answer->bytes);
}

void
otlp_write_status(OtlpAnswer *answer, int http_status, const char *message)
{
	Otlp__Duration delay = OTLP__DURATION__INIT;
	Otlp__RetryInfo retry = OTLP__RETRY_INFO__INIT;
	Otlp__Detail detail = OTLP__DETAIL__INIT;
	Otlp__Detail *details[] = {&detail};
	Otlp__Status status = OTLP__STATUS__INIT;
	char text[OTLP_MAX_MESSAGE_BYTES];

	delay.seconds = 1;
	retry.retry_delay = &delay;
	detail.type_url = "type.googleapis.com/google.rpc.RetryInfo";
	detail.value = &retry;

	status.code = grpc_code_for(http_status);
	status.message = copy_as_ascii(text, message);
	status.details = details;
	status.n_details = status.code == GRPC_UNAVAILABLE;
	answer->length = otlp__status__pack(&status, answer->bytes);
}

/* Whatever its parameters.  "content_type" may be NULL. */
bool
is_media_type(const char *content_type, const char *wanted)
{
	return content_type != NULL && strcspn(content_type, "; ") == strlen(wanted) &&
		   pg_strncasecmp(content_type, wanted, strlen(wanted)) == 0;
}
