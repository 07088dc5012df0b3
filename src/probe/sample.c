/*
 * sample.c
 *	  One look at a box: its figures, their limits, and their JSON form.
 *
 * Sanitizing a clean sample must change nothing, because triggers fire again
 * when a dump is restored.
 */
#include "postgres.h"

#include "parser/scansup.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "base/jsonb_build.h"
#include "formats/text/any_time.h"
#include "formats/text/timestamp.h"
#include "probe/sample.h"

#define MAX_LOAD 10000
#define MAX_CPUS 1e6

#define MAX_CLOCK_LEAD (5 * USECS_PER_MINUTE)

const SampleField sample_fields[] = {
	[SAMPLE_CPU_COUNT] = {"cpuCount", "cpu_count", FIELD_COUNT, .min = 1, .max = MAX_CPUS},
	[SAMPLE_LOAD1] = {"load1", "load1", FIELD_REAL, .max = MAX_LOAD},
	[SAMPLE_LOAD5] = {"load5", "load5", FIELD_REAL, .max = MAX_LOAD},
	[SAMPLE_LOAD15] = {"load15", "load15", FIELD_REAL, .max = MAX_LOAD},
	[SAMPLE_MEMORY_USED] = {"memoryUsedBytes", "memory_used_bytes", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_MEMORY_TOTAL] = {"memoryTotalBytes", "memory_total_bytes", FIELD_COUNT,
							 .max = MAX_EXACT},
	[SAMPLE_MEMORY_PERCENT] = {"memoryPercent", "memory_percent", FIELD_REAL, .max = 100},
	[SAMPLE_DISK_USED] = {"diskUsedBytes", "disk_used_bytes", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_DISK_TOTAL] = {"diskTotalBytes", "disk_total_bytes", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_DISK_PERCENT] = {"diskPercent", "disk_percent", FIELD_REAL, .max = 100},
	[SAMPLE_UPTIME] = {"uptimeSeconds", "uptime_seconds", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_CPU_USE] = {NULL, "cpu_pct", FIELD_REAL, .max = MAX_CPUS * 100},
	[SAMPLE_CPU_STEAL] = {NULL, "cpu_steal_pct", FIELD_REAL, .max = MAX_CPUS * 100},
	[SAMPLE_CPU_LIMIT] = {NULL, "cpu_limit", FIELD_REAL, .max = MAX_CPUS},
	[SAMPLE_NET_RX] = {NULL, "net_rx_bytes", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_NET_TX] = {NULL, "net_tx_bytes", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_DISK_READ] = {NULL, "disk_rd_bytes", FIELD_COUNT, .max = MAX_EXACT},
	[SAMPLE_DISK_WRITTEN] = {NULL, "disk_wr_bytes", FIELD_COUNT, .max = MAX_EXACT},
};

void
sample_init(Sample *sample)
{
	sample->captured_at = DT_NOBEGIN;
	sample->source[0] = '\0';
	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
		sample->values[i] = NAN;
}

void
sample_set_source(Sample *sample, const char *text, int length)
{
	while (length > 0 && scanner_isspace(text[0]))
	{
		text++;
		length--;
	}
	length = pg_mbcharcliplen(text, length, SAMPLE_SOURCE_CHARACTERS);
	while (length > 0 && scanner_isspace(text[length - 1]))
		length--;

	memcpy(sample->source, text, length);
	sample->source[length] = '\0';
}

static double
sanitize_value(double value, const SampleField *field)
{
	if (!isfinite(value) || value < field->min)
		return NAN;

	/* fabs() turns -0 into 0. */
	value = fabs(Min(value, field->max));
	return field->type == FIELD_COUNT ? trunc(value) : value;
}

/* Returns false if no figure is left. */
bool
sample_sanitize(Sample *sample)
{
	TimestampTz now = GetCurrentTimestamp();
	bool usable = false;

	if (!timestamp_is_writable(sample->captured_at) || sample->captured_at > now + MAX_CLOCK_LEAD)
		sample->captured_at = now;

	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
	{
		sample->values[i] = sanitize_value(sample->values[i], &sample_fields[i]);
		usable |= sample_has(sample, i);
	}
	return usable;
}

static bool
find_key(Jsonb *object, const char *key, enum jbvType type, JsonbValue *value)
{
	return getKeyJsonValueFromContainer(&object->root, key, (int) strlen(key), value) != NULL &&
		   value->type == type;
}

static bool
find_time(Jsonb *object, const char *key, TimestampTz *time)
{
	JsonbValue value;

	if (find_key(object, key, jbvNumeric, &value))
		value = jsonb_string(numeric_normalize(value.val.numeric));
	else if (!find_key(object, key, jbvString, &value))
		return false;
	return any_time_read((Span){value.val.string.val, value.val.string.len}, 0, time) == NULL;
}

/* Read and sanitize Crabbox's JSON.  Returns false if there is no usable figure in it. */
bool
sample_from_jsonb(Sample *sample, Jsonb *json)
{
	JsonbValue value;
	TimestampTz time;

	sample_init(sample);
	if (!JB_ROOT_IS_OBJECT(json))
		return false;

	if (find_time(json, "capturedAt", &time))
		sample->captured_at = time;
	if (find_key(json, "source", jbvString, &value))
		sample_set_source(sample, value.val.string.val, value.val.string.len);

	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
	{
		if (sample_fields[i].key != NULL &&
			find_key(json, sample_fields[i].key, jbvNumeric, &value))
			sample->values[i] = DatumGetFloat8(DirectFunctionCall1(
				numeric_float8_no_overflow, NumericGetDatum(value.val.numeric)));
	}
	return sample_sanitize(sample);
}

static JsonbValue
json_number(double value, FieldType type)
{
	/* float8_numeric() keeps only 15 digits, too few for a count. */
	Numeric number =
		type == FIELD_COUNT
			? int64_to_numeric((int64) value)
			: DatumGetNumeric(DirectFunctionCall1(float8_numeric, Float8GetDatum(value)));

	return jsonb_number(number);
}

Jsonb *
sample_to_jsonb(const Sample *sample)
{
	JsonbParseState *state = NULL;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	jsonb_push_pair(&state, "capturedAt", jsonb_string(timestamp_rfc3339(sample->captured_at)));
	if (sample->source[0] != '\0')
		jsonb_push_pair(&state, "source", jsonb_string(sample->source));

	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
	{
		if (sample_fields[i].key != NULL && sample_has(sample, i))
			jsonb_push_pair(&state, sample_fields[i].key,
							json_number(sample->values[i], sample_fields[i].type));
	}
	return JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL));
}
