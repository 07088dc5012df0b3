/*
 * otlp_json.c
 *	  Reads the spans of OTLP requests in JSON, into the structs that protobuf gives.
 *
 * Requests may follow one another, as a collector's file exporter writes them.
 */
#include "postgres.h"

#include <ctype.h>

#include "common/base64.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "formats/json/json_values.h"
#include "formats/otlp/otlp_reader.h"

#define MAX_ATTRIBUTES 1024

typedef struct Walk
{
	SpanTaker take;
	void *arg;
	Span service;
	MemoryContext scratch;
	int64 span_count;
	bool has_unknown_parts;
} Walk;

/* Protobuf's JSON takes a field's name in either spelling, and null for a missing one. */
static bool
next_field(JsonReader *json)
{
	while (json_next_key(json))
	{
		if (!json_skip_null(json))
			return true;
	}
	return false;
}

static bool
key_is(JsonReader *json, const char *camel_case, const char *snake_case)
{
	return json_key_is(json, camel_case) || json_key_is(json, snake_case);
}

static ProtobufCBinaryData
read_string(JsonReader *json)
{
	Span text = {"", 0};

	json_read_bytes(json, &text);
	return bytes_of_span(text);
}

/*
 * OTLP departs from protobuf's JSON here: ids are hex.  A sender that leaves it to its protobuf
 * library writes base64, which for 8 and for 16 bytes ends in padding.
 */
static ProtobufCBinaryData
read_id(JsonReader *json)
{
	Span hex = span_of_bytes(read_string(json));
	void *id = palloc(hex.length + 1);
	size_t digits = 0;
	int length;

	if (hex.length > 0 && hex.data[hex.length - 1] == '=' &&
		(length = pg_b64_decode(hex.data, (int) hex.length, id, (int) hex.length)) > 0)
		return bytes_of_span((Span){id, length});

	while (digits < hex.length && isxdigit((unsigned char) hex.data[digits]))
		digits++;
	if (digits < hex.length || digits % 2 != 0)
	{
		json_fail_value(json, "is not hexadecimal");
		digits = 0;
	}
	return bytes_of_span((Span){id, hex_decode(hex.data, digits, id)});
}

/* A number, or a name that ends in one of "endings".  Any other is 0. */
static int32
read_enum(JsonReader *json, const char *const *endings)
{
	int64 code = 0;
	Span text;

	if (json_at(json, JSON_TOKEN_NUMBER))
	{
		json_read_integer(json, PG_INT32_MIN, PG_INT32_MAX, &code);
		return (int32) code;
	}

	text = span_of_bytes(read_string(json));
	for (int i = 0; endings[i] != NULL; i++)
	{
		size_t length = strlen(endings[i]);

		if ((text.length == 1 && text.data[0] == '1' + i) ||
			(text.length >= length &&
			 memcmp(text.data + text.length - length, endings[i], length) == 0))
			return i + 1;
	}
	return 0;
}

/* A value that is no scalar, or is out of range, is left unset. */
static void
read_scalar(JsonReader *json, Otlp__Scalar *scalar)
{
	for (json_enter_object(json); next_field(json);)
	{
		bool is_integer = key_is(json, "intValue", "int_value");
		JsonReader number;
		bool flag = false;
		Span text;

		if (key_is(json, "stringValue", "string_value"))
		{
			scalar->value_case = OTLP__SCALAR__VALUE_STRING_VALUE;
			scalar->string_value = read_string(json);
		}
		else if (key_is(json, "boolValue", "bool_value") && json_read_bool(json, &flag))
		{
			scalar->value_case = OTLP__SCALAR__VALUE_BOOL_VALUE;
			scalar->bool_value = flag;
		}
		else if (!is_integer && !key_is(json, "doubleValue", "double_value"))
			json_skip(json);
		else if (json_read_span(json, &text))
		{
			json_begin(&number, text.data, text.length);
			scalar->value_case =
				is_integer ? OTLP__SCALAR__VALUE_INT_VALUE : OTLP__SCALAR__VALUE_DOUBLE_VALUE;
			if (!(is_integer
					  ? json_read_integer(&number, PG_INT64_MIN, PG_INT64_MAX, &scalar->int_value)
					  : json_read_real(&number, &scalar->double_value)))
				scalar->value_case = OTLP__SCALAR__VALUE__NOT_SET;
		}
	}
}

static Otlp__Attribute *
read_attribute(JsonReader *json)
{
	Otlp__Attribute *attribute = palloc(sizeof(Otlp__Attribute));

	otlp__attribute__init(attribute);
	attribute->value = palloc(sizeof(Otlp__Scalar));
	otlp__scalar__init(attribute->value);
	for (json_enter_object(json); next_field(json);)
	{
		if (json_key_is(json, "key"))
			attribute->key = read_string(json);
		else if (json_key_is(json, "value"))
			read_scalar(json, attribute->value);
		else
			json_skip(json);
	}
	return attribute;
}

static Otlp__Attribute **
read_attributes(JsonReader *json, size_t *count)
{
	Otlp__Attribute **attributes = palloc(MAX_ATTRIBUTES * sizeof(Otlp__Attribute *));

	*count = 0;
	for (json_enter_array(json); json_next_item(json);)
	{
		if (*count < MAX_ATTRIBUTES)
			attributes[(*count)++] = read_attribute(json);
		else
			json_skip(json);
	}
	return attributes;
}

static void
read_status(JsonReader *json, Otlp__SpanStatus *status)
{
	static const char *const codes[] = {"OK", "ERROR", NULL};

	for (json_enter_object(json); next_field(json);)
	{
		if (json_key_is(json, "code"))
			status->code = read_enum(json, codes);
		else
			json_skip(json);
	}
}

static void
read_span(Walk *walk, Span text)
{
	static const char *const kinds[] = {"INTERNAL", "SERVER",	"CLIENT",
										"PRODUCER", "CONSUMER", NULL};
	Otlp__SpanStatus status = OTLP__SPAN_STATUS__INIT;
	Otlp__Span span = OTLP__SPAN__INIT;
	JsonReader json;

	span.status = &status;
	json_begin(&json, text.data, text.length);
	for (json_enter_object(&json); next_field(&json);)
	{
		if (key_is(&json, "traceId", "trace_id"))
			span.trace_id = read_id(&json);
		else if (key_is(&json, "spanId", "span_id"))
			span.span_id = read_id(&json);
		else if (key_is(&json, "parentSpanId", "parent_span_id"))
			span.parent_span_id = read_id(&json);
		else if (json_key_is(&json, "name"))
			span.name = read_string(&json);
		else if (json_key_is(&json, "kind"))
			span.kind = read_enum(&json, kinds);
		else if (key_is(&json, "startTimeUnixNano", "start_time_unix_nano"))
			json_read_count(&json, PG_UINT64_MAX, &span.start_time_unix_nano);
		else if (key_is(&json, "endTimeUnixNano", "end_time_unix_nano"))
			json_read_count(&json, PG_UINT64_MAX, &span.end_time_unix_nano);
		else if (json_key_is(&json, "attributes") && span.attributes == NULL)
			span.attributes = read_attributes(&json, &span.n_attributes);
		else if (json_key_is(&json, "status"))
			read_status(&json, &status);
		else
			json_skip(&json);
	}
	walk->take(walk->arg, json.problem ? NULL : &span, walk->service, json.problem);
}

static void
skip_unknown(Walk *walk, JsonReader *json)
{
	walk->has_unknown_parts |=
		json_at(json, JSON_TOKEN_OBJECT_START) || json_at(json, JSON_TOKEN_ARRAY_START);
	json_skip(json);
}

static void
read_spans(Walk *walk, JsonReader *json)
{
	Span text;

	for (json_enter_array(json); json_next_item(json) && json_read_span(json, &text);)
	{
		MemoryContext caller = MemoryContextSwitchTo(walk->scratch);

		read_span(walk, text);
		walk->span_count++;
		MemoryContextSwitchTo(caller);
		MemoryContextReset(walk->scratch);
	}
}

static void
read_scopes(Walk *walk, JsonReader *json)
{
	for (json_enter_array(json); json_next_item(json);)
	{
		for (json_enter_object(json); next_field(json);)
		{
			if (json_key_is(json, "spans"))
				read_spans(walk, json);
			else if (json_key_is(json, "scope") ||
					 key_is(json, "instrumentationLibrary", "instrumentation_library"))
				json_skip(json);
			else
				skip_unknown(walk, json);
		}
	}
}

static void
read_resource(Walk *walk, JsonReader *json)
{
	for (json_enter_object(json); next_field(json);)
	{
		MemoryContext caller = CurrentMemoryContext;
		Otlp__Attribute **attributes;
		size_t count;

		if (!json_key_is(json, "attributes"))
		{
			json_skip(json);
			continue;
		}

		MemoryContextSwitchTo(walk->scratch);
		attributes = read_attributes(json, &count);
		MemoryContextSwitchTo(caller);
		if (json->problem != NULL)
			json->problem = pstrdup(json->problem);

		walk->service = otlp_service_name(attributes, count);
		walk->service.data =
			memcpy(palloc(walk->service.length), walk->service.data, walk->service.length);
		MemoryContextReset(walk->scratch);
	}
}

/* Go back to scopes that were passed over, if there were any. */
static void
read_scopes_again(Walk *walk, JsonReader *json, Span scopes, const char *key)
{
	JsonReader again;

	if (scopes.data == NULL || json->problem != NULL)
		return;

	json_begin(&again, scopes.data, scopes.length);
	again.field = key;
	read_scopes(walk, &again);
	json->problem = again.problem;
	pfree(again.lexer);
}

/* The resource may come after its spans.  Those under the older key may repeat the others. */
static void
read_group(Walk *walk, JsonReader *json)
{
	int64 earlier_spans = walk->span_count;
	Span scopes = {0};
	Span libraries = {0};

	walk->service = (Span){"", 0};
	for (json_enter_object(json); next_field(json);)
	{
		if (json_key_is(json, "resource"))
			read_resource(walk, json);
		else if (key_is(json, "instrumentationLibrarySpans", "instrumentation_library_spans"))
			json_read_span(json, &libraries);
		else if (!key_is(json, "scopeSpans", "scope_spans"))
			skip_unknown(walk, json);
		else if (walk->service.length > 0)
			read_scopes(walk, json);
		else
			json_read_span(json, &scopes);
	}
	read_scopes_again(walk, json, scopes, "scopeSpans");
	if (walk->span_count == earlier_spans)
		read_scopes_again(walk, json, libraries, "instrumentationLibrarySpans");
}

static void
read_request(Walk *walk, JsonReader *json)
{
	bool has_spans = false;
	bool has_keys = false;

	json->field = NULL;
	for (json_enter_object(json); json_next_key(json); has_keys = true)
	{
		bool is_spans = key_is(json, "resourceSpans", "resource_spans");

		has_spans |= is_spans;
		if (!is_spans || json_at(json, JSON_TOKEN_NULL))
			skip_unknown(walk, json);
		else
		{
			for (json_enter_array(json); json_next_item(json);)
				read_group(walk, json);
		}
	}
	if (has_keys && !has_spans)
		json_fail(json, "\"resourceSpans\" is missing");
}

const char *
otlp_read_json(Span request, SpanTaker take, void *arg)
{
	Walk walk = {.take = take,
				 .arg = arg,
				 .scratch = AllocSetContextCreate(CurrentMemoryContext, "crabtel span",
												  ALLOCSET_DEFAULT_SIZES)};
	JsonReader json;

	json_begin(&json, request.data, request.length);
	while (json.problem == NULL && !json_at(&json, JSON_TOKEN_END))
	{
		if (!json_at(&json, JSON_TOKEN_ARRAY_START))
			read_request(&walk, &json);
		else
		{
			for (json_enter_array(&json); json_next_item(&json);)
				read_request(&walk, &json);
		}
	}
	MemoryContextDelete(walk.scratch);
	if (walk.has_unknown_parts && walk.span_count == 0)
		json_fail(&json, ONLY_UNKNOWN_PARTS);
	return json.problem;
}
