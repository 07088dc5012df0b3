/*
 * otlp_protobuf.c
 *	  Reads the spans of an OTLP request in protobuf.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "base/characters.h"
#include "formats/otlp/otlp_reader.h"

#define FIRST_TAG 0x0a

/* In a resource's group and in a scope, the fields up to this one are OTLP's own. */
#define LAST_KNOWN_FIELD 3

#define IS_BROKEN "is not valid protobuf, or is made of too many parts"

/*
 * Two bytes can stand for an empty message that takes a hundred to unpack.  The smallest
 * span in a scope of its own stays within the growth, and the spare holds 3,000 attributes.
 */
#define MAX_GROWTH 8
#define SPARE_BYTES ((size_t) 1024 * 1024)
#define CHUNK_OVERHEAD 32

typedef struct Walk
{
	SpanTaker take;
	void *arg;
	bool has_spans;
	bool has_unknown_parts;
} Walk;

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

/*
 * A request begins with what is also a newline, and its length may look like a bracket.  It is
 * then short, and the tag of its spans is a control character that JSON cannot have.
 */
bool
otlp_is_protobuf(Span request)
{
	size_t blank = 0;

	while (blank < request.length && is_one_of(request.data[blank], " \t\r\n"))
		blank++;
	if (blank == request.length)
		return blank == 0;
	if (request.data[blank] != '{' && request.data[blank] != '[')
		return true;

	for (size_t i = 0; i < Min(request.length, 512) && request.data[0] == FIRST_TAG; i++)
	{
		if ((uint8) request.data[i] < ' ' && !is_one_of(request.data[i], "\t\r\n"))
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
note_unknown_parts(Walk *walk, const ProtobufCMessage *message)
{
	for (unsigned i = 0; i < message->n_unknown_fields; i++)
		walk->has_unknown_parts |=
			message->unknown_fields[i].tag > LAST_KNOWN_FIELD &&
			message->unknown_fields[i].wire_type == PROTOBUF_C_WIRE_TYPE_LENGTH_PREFIXED;
}

static void
read_scope(Walk *walk, const Otlp__ScopeSpans *scope, Span service)
{
	note_unknown_parts(walk, &scope->base);
	walk->has_spans |= scope->n_spans > 0;
	for (size_t i = 0; i < scope->n_spans; i++)
	{
		const Otlp__Span *span = unpack(&otlp__span__descriptor, span_of_bytes(scope->spans[i]));

		CHECK_FOR_INTERRUPTS();
		walk->take(walk->arg, span, service, span ? NULL : "the span " IS_BROKEN);
		MemoryContextReset(CurrentMemoryContext);
	}
}

static bool
read_group(Walk *walk, Span bytes)
{
	const Otlp__ResourceSpans *group = unpack(&otlp__resource_spans__descriptor, bytes);
	MemoryContext caller = CurrentMemoryContext;
	Span service = {"", 0};

	if (group == NULL)
		return false;
	note_unknown_parts(walk, &group->base);
	if (group->resource != NULL)
		service = otlp_service_name(group->resource->attributes, group->resource->n_attributes);

	MemoryContextSwitchTo(AllocSetContextCreate(caller, "crabtel span", ALLOCSET_DEFAULT_SIZES));
	for (size_t i = 0; i < group->n_scope_spans; i++)
		read_scope(walk, group->scope_spans[i], service);
	for (size_t i = 0; i < group->n_instrumentation_library_spans && group->n_scope_spans == 0; i++)
		read_scope(walk, group->instrumentation_library_spans[i], service);
	MemoryContextSwitchTo(caller);
	return true;
}

const char *
otlp_read_protobuf(Span bytes, SpanTaker take, void *arg)
{
	const Otlp__PackedRequest *request = unpack(&otlp__packed_request__descriptor, bytes);
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch;
	Walk walk = {.take = take, .arg = arg};
	bool is_read = true;

	if (request == NULL || (request->n_resource_spans == 0 && request->base.n_unknown_fields > 0))
		return "it is neither JSON nor an ExportTraceServiceRequest in protobuf, or is cut off";

	scratch = AllocSetContextCreate(caller, "crabtel resource", ALLOCSET_DEFAULT_SIZES);
	MemoryContextSwitchTo(scratch);
	for (size_t i = 0; i < request->n_resource_spans && is_read; i++)
	{
		CHECK_FOR_INTERRUPTS();
		is_read = read_group(&walk, span_of_bytes(request->resource_spans[i]));
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
	if (!is_read)
		return "a resource " IS_BROKEN;
	return walk.has_unknown_parts && !walk.has_spans ? ONLY_UNKNOWN_PARTS : NULL;
}
