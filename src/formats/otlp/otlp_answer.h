/*
 * otlp_answer.h
 *	  What an OTLP sender is told, in protobuf.
 */
#ifndef CRABTEL_OTLP_ANSWER_H
#define CRABTEL_OTLP_ANSWER_H

#define OTLP_PATH "/v1/traces"
#define PROTOBUF_TYPE "application/x-protobuf"

#define OTLP_MAX_MESSAGE_BYTES 400

typedef enum GrpcCode
{
	GRPC_OK = 0,
	GRPC_INVALID_ARGUMENT = 3,
	GRPC_PERMISSION_DENIED = 7,
	GRPC_RESOURCE_EXHAUSTED = 8,
	GRPC_UNIMPLEMENTED = 12,
	GRPC_INTERNAL = 13,
	GRPC_UNAVAILABLE = 14,
	GRPC_UNAUTHENTICATED = 16,
} GrpcCode;

typedef struct OtlpAnswer
{
	size_t length;
	uint8 bytes[OTLP_MAX_MESSAGE_BYTES + 100];
} OtlpAnswer;

/* None of these raises an error. */
extern GrpcCode grpc_code_for(int http_status);
extern void otlp_write_response(OtlpAnswer *answer, int64 rejected, const char *reason);
extern void otlp_write_status(OtlpAnswer *answer, int http_status, const char *message);
extern bool is_media_type(const char *content_type, const char *wanted);

#endif
