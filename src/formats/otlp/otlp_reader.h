/*
 * otlp_reader.h
 *	  Reads the spans of an OTLP request, in protobuf or in JSON.
 */
#ifndef CRABTEL_OTLP_READER_H
#define CRABTEL_OTLP_READER_H

#include "base/span.h"
#include "formats/otlp/otlp.pb-c.h"

/* "span" is NULL if there is a problem with it.  All of it is freed once this returns. */
typedef void (*SpanTaker)(void *arg, const Otlp__Span *span, Span service, const char *problem);

/* Unknown parts are passed over, but a request of nothing else must not pass for an empty one. */
#define ONLY_UNKNOWN_PARTS "it has no spans, but has parts that an export of traces does not have"

/* These return NULL, or why the rest of the request cannot be read. */
extern const char *otlp_read_protobuf(Span bytes, SpanTaker take, void *arg);
extern const char *otlp_read_json(Span request, SpanTaker take, void *arg);

extern bool otlp_is_protobuf(Span request);
extern Span otlp_service_name(Otlp__Attribute *const *attributes, size_t count);

static inline Span
span_of_bytes(ProtobufCBinaryData bytes)
{
	return (Span){bytes.len > 0 ? (const char *) bytes.data : "", bytes.len};
}

static inline ProtobufCBinaryData
bytes_of_span(Span span)
{
	return (ProtobufCBinaryData){span.length, (uint8 *) unconstify(char *, span.data)};
}

#endif
