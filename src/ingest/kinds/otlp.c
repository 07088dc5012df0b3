/*
 * otlp.c
 *	  Kind otlp: trace requests in protobuf or JSON, into spans.
 *
 * A reject's line is the span's place in the input.
 */
#include "postgres.h"

#include <math.h>

#include "common/shortest_dec.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "base/jsonb_build.h"
#include "formats/otlp/otlp_reader.h"
#include "formats/text/timestamp.h"
#include "formats/text/utf8.h"
#include "ingest/intake.h"
#include "storage/logs/logs.h"

/* More than the sanitizer looks at. */
#define MAX_TEXT_BYTES 8192

/* As nanoseconds these end in 1973.  They hold today's seconds, milliseconds and microseconds. */
#define FIRST_MISTAKEN_TIME UINT64CONST(1500000000)
#define END_OF_MISTAKEN_TIMES UINT64CONST(100000000000000000)

#define TRACE_ID_BYTES 16

typedef struct Batch
{
	Intake *intake;
	MemoryContext memory;
	LogWriter *writer;
	bool has_seen_span; /* if only a faulty one */
} Batch;

static char *
text_of(Span bytes)
{
	return text_from_any_bytes((Span){bytes.data, Min(bytes.length, MAX_TEXT_BYTES)});
}

static void
set_id(LogEntry *entry, SpanColumn column, ProtobufCBinaryData id)
{
	size_t length = Min(id.len, 32);
	char hex[64];

	if (length > 0)
		entry_set(entry, column,
				  PointerGetDatum(cstring_to_text_with_len(
					  hex, (int) hex_encode((const char *) id.data, length, hex))));
}

static void
set_name_of_code(LogEntry *entry, SpanColumn column, const char *const *names, size_t count,
				 int32 code)
{
	if (code > 0 && (size_t) code < count)
		entry_set(entry, column, CStringGetTextDatum(names[code]));
}

/* Returns false for what JSON cannot hold. */
static bool
convert_scalar(const Otlp__Scalar *scalar, JsonbValue *value)
{
	switch (scalar ? scalar->value_case : OTLP__SCALAR__VALUE__NOT_SET)
	{
		case OTLP__SCALAR__VALUE_STRING_VALUE:
			*value = jsonb_string(text_of(span_of_bytes(scalar->string_value)));
			return true;
		case OTLP__SCALAR__VALUE_BOOL_VALUE:
			*value = (JsonbValue){.type = jbvBool, .val.boolean = scalar->bool_value != 0};
			return true;
		case OTLP__SCALAR__VALUE_INT_VALUE:
			*value = jsonb_number(int64_to_numeric(scalar->int_value));
			return true;
		case OTLP__SCALAR__VALUE_DOUBLE_VALUE:
			*value =
				jsonb_number(numeric_from_text(double_to_shortest_decimal(scalar->double_value)));
			return isfinite(scalar->double_value);
		default:
			return false;
	}
}

static Datum
attributes_of(const Otlp__Span *span)
{
	JsonbParseState *state = NULL;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	for (size_t i = 0; i < span->n_attributes; i++)
	{
		JsonbValue value;

		if (convert_scalar(span->attributes[i]->value, &value))
			jsonb_push_pair(&state, text_of(span_of_bytes(span->attributes[i]->key)), value);
	}
	return JsonbPGetDatum(JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL)));
}

static const char *
store_span(Batch *batch, const Otlp__Span *span, Span service)
{
	static const char *const kinds[] = {NULL,	  "internal", "server",
										"client", "producer", "consumer"};
	static const char *const statuses[] = {NULL, "ok", "error"};
	uint64 start = span->start_time_unix_nano;
	LogEntry entry;

	if (start == 0)
		return "its start time is missing";
	if (start >= FIRST_MISTAKEN_TIME && start < END_OF_MISTAKEN_TIMES)
		return "its start time is not in nanoseconds";

	entry_clear(&entry);
	entry_set(&entry, LOG_TS, TimestampTzGetDatum(UNIX_EPOCH + (int64) (start / 1000)));
	entry_set(&entry, LOG_WORKSPACE, CStringGetTextDatum(batch->intake->workspace));
	set_id(&entry, SPAN_TRACE_ID, span->trace_id);
	set_id(&entry, SPAN_ID, span->span_id);
	set_id(&entry, SPAN_PARENT_ID, span->parent_span_id);
	entry_set(
		&entry, SPAN_NAME,
		CStringGetTextDatum(span->name.len > 0 ? text_of(span_of_bytes(span->name)) : "unknown"));
	if (span->end_time_unix_nano >= start)
		entry_set(&entry, SPAN_DURATION,
				  Float8GetDatum((double) (span->end_time_unix_nano - start) / 1e6));
	entry_set(&entry, SPAN_SERVICE, CStringGetTextDatum(text_of(service)));
	set_name_of_code(&entry, SPAN_KIND, kinds, lengthof(kinds), span->kind);
	set_name_of_code(&entry, SPAN_STATUS, statuses, lengthof(statuses),
					 span->status ? span->status->code : 0);
	entry_set(&entry, SPAN_ATTRIBUTES, attributes_of(span));
	return log_append(batch->writer, &entry);
}

/* In protobuf, metrics and logs lie just where spans do, and some can be unpacked as spans. */
static bool
is_like_span(const Otlp__Span *span)
{
	return span != NULL && (span->start_time_unix_nano != 0 ||
							(span->name.len > 0 && span->trace_id.len % TRACE_ID_BYTES == 0));
}

static void
take_span(void *arg, const Otlp__Span *span, Span service, const char *problem)
{
	Batch *batch = arg;
	Intake *intake = batch->intake;
	MemoryContext caller;

	batch->has_seen_span |= is_like_span(span);
	problem = problem ? problem : store_span(batch, span, service);
	caller = MemoryContextSwitchTo(batch->memory);
	if (problem == NULL)
		intake->accepted++;
	else
		intake_reject(intake, intake->accepted + intake->rejected + 1, problem);
	MemoryContextSwitchTo(caller);
}

static void
take_document(Intake *intake, Span document)
{
	Batch batch = {intake, CurrentMemoryContext, intake_open_log(intake), false};

	intake->unreadable = (otlp_is_protobuf(document) ? otlp_read_protobuf
													 : otlp_read_json)(document, take_span, &batch);
	if (intake->unreadable != NULL)
		intake_reject(intake, intake->accepted + intake->rejected + 1, intake->unreadable);
	else if (intake->rejects != NIL && !batch.has_seen_span)
		intake->unreadable = psprintf("nothing in it could be read as a span; of the first, %s",
									  ((const Reject *) linitial(intake->rejects))->reason);
	intake_close_log(intake, batch.writer);
}

const Kind otlp_kind = {
	.name = "otlp",
	.max_record_bytes = (size_t) 32 * 1024 * 1024,
	.may_be_binary = true,
	.store = &spans,
	.take_document = take_document,
	.usual_path = "/",
	.accept = "application/json, application/x-protobuf",
};
