/*
 * otlp_protobuf.c
 *	  Reads the spans of an OTLP request in protobuf.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "traces/otlp_reader.h"

#define FIRST_TAG 0x0a

/* Two bytes can stand for an empty message that takes a hundred to unpack. */
#define MAX_GROWTH 8
#define SPARE_BYTES ((size_t) 256 * 1024)
#define CHUNK_OVERHEAD 32

/* No error may unwind through the library, so running out is a NULL. */
static void *
allocate(void *budget, size_t size)
{
	size_t *left = budget;

	if (size + CHUNK_OVERHEAD > *left || !AllocSizeIsValid(size))
		return NULL;
	*left -= size + CHUNK_OVERHEAD;
	return palloc_extended(size, MCXT_ALLOC_NO_OOM);
}

static void
leave_to_context(void *budget, void *pointer)
{
}

static void *
unpack(const ProtobufCMessageDescriptor *type, Span bytes)
{
	size_t budget = bytes.length * MAX_GROWTH + SPARE_BYTES;

	return protobuf_c_message_unpack(type,
									 &(ProtobufCAllocator){allocate, leave_to_context, &budget},
									 bytes.length, (const uint8 *) bytes.data);
}

/* A request begins with what is also a newline.  JSON has no further control character soon after.
 */
bool
otlp_is_protobuf(Span request)
{
	size_t blank = 0;

	while (blank < request.length && request.data[blank] != '\0' &&
		   strchr(" \t\r\n", request.data[blank]))
		blank++;
	if (blank == request.length)
		return blank == 0;
	if (request.data[blank] != '{' && request.data[blank] != '[')
		return true;

	for (size_t i = 0; i < Min(request.length, 512) && request.data[0] == FIRST_TAG; i++)
	{
		if ((uint8) request.data[i] < ' ' && memchr("\t\r\n", request.data[i], 3) == NULL)
			return true;
	}
	return false;
}

Span
otlp_service_name(Otlp__Attribute *const *attributes, size_t count)
{
	for (size_t i = 0; i < count; i++)
	{
		const Otlp__Scalar *value = attributes[i]->value;

		if (span_is(span_of_bytes(attributes[i]->key), "service.name") && value != NULL &&
			value->value_case == OTLP__SCALAR__VALUE_STRING_VALUE)
			return span_of_bytes(value->string_value);
	}
	return (Span){"", 0};
}

static void
read_scope(const Otlp__ScopeSpans *scope, Span service, SpanTaker take, void *arg)
{
	for (size_t i = 0; i < scope->n_spans; i++)
	{
		const Otlp__Span *span = unpack(&otlp__span__descriptor, span_of_bytes(scope->spans[i]));

		CHECK_FOR_INTERRUPTS();
		take(arg, span, service,
			 span ? NULL : "the span is not valid protobuf, or is made of too many parts");
		MemoryContextReset(CurrentMemoryContext);
	}
}

const char *
otlp_read_protobuf(Span bytes, SpanTaker take, void *arg)
{
	const Otlp__Request *request = unpack(&otlp__request__descriptor, bytes);
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch;

	if (request == NULL)
		return "it is neither JSON nor an ExportTraceServiceRequest in protobuf, or is cut off";

	scratch = AllocSetContextCreate(caller, "crabtel span", ALLOCSET_DEFAULT_SIZES);
	MemoryContextSwitchTo(scratch);
	for (size_t i = 0; i < request->n_resource_spans; i++)
	{
		const Otlp__ResourceSpans *group = request->resource_spans[i];
		Span service = group->resource ? otlp_service_name(group->resource->attributes,
														   group->resource->n_attributes)
									   : (Span){"", 0};

		for (size_t j = 0; j < group->n_scope_spans; j++)
			read_scope(group->scope_spans[j], service, take, arg);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
	return NULL;
}
