/*
 * lines.c
 *	  Crabbox's status line, history line and pills.
 *
 * The SQL functions here take samples as JSON, which is how runs keep their
 * snapshots.  A part whose figure is missing is left out.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_type.h"
#include "lib/stringinfo.h"
#include "utils/array.h"
#include "utils/builtins.h"

#include "base/settings.h"
#include "probe/sample.h"
#include "render/units.h"

/* Memory or disk. */
typedef struct Share
{
	const char *line_name;
	const char *pill_name;
	SampleFieldId used;
	SampleFieldId total;
	SampleFieldId percent;
} Share;

static const Share shares[] = {
	{"mem", "memory", SAMPLE_MEMORY_USED, SAMPLE_MEMORY_TOTAL, SAMPLE_MEMORY_PERCENT},
	{"disk", "disk", SAMPLE_DISK_USED, SAMPLE_DISK_TOTAL, SAMPLE_DISK_PERCENT},
};

static bool
sample_argument(FunctionCallInfo fcinfo, int position, Sample *sample)
{
	sample_init(sample);
	return !PG_ARGISNULL(position) && sample_from_jsonb(sample, PG_GETARG_JSONB_P(position));
}

static int64
age_in_microseconds(const Sample *sample)
{
	return GetCurrentTransactionStartTimestamp() - sample->captured_at;
}

static void
append_part(StringInfo line, const char *name, const char *value)
{
	appendStringInfo(line, "%s%s=%s", line->len > 0 ? " " : "", name, value);
}

static void
append_resources(StringInfo line, const Sample *sample, bool prefer_percent)
{
	const double *values = sample->values;

	if (sample_has(sample, SAMPLE_LOAD1))
		append_part(line, "load", psprintf("%.2f", values[SAMPLE_LOAD1]));

	for (const Share *share = shares; share < shares + lengthof(shares); share++)
	{
		bool has_bytes = sample_has(sample, share->used) && sample_has(sample, share->total);

		if (sample_has(sample, share->percent) && (prefer_percent || !has_bytes))
			append_part(line, share->line_name, psprintf("%.0f%%", values[share->percent]));
		else if (has_bytes)
			append_part(line, share->line_name,
						psprintf("%s/%s", format_bytes(values[share->used]),
								 format_bytes(values[share->total])));
	}
}

/* SQL: load=0.42 mem=5.0GiB/16.0GiB disk=20.0GiB/100.0GiB uptime=10h40m telemetry=2s */
PG_FUNCTION_INFO_V1(crabtel_status_line);
Datum
crabtel_status_line(PG_FUNCTION_ARGS)
{
	Sample sample;
	StringInfoData line;

	if (!sample_argument(fcinfo, 0, &sample))
		PG_RETURN_NULL();

	initStringInfo(&line);
	append_resources(&line, &sample, false);
	if (sample_has(&sample, SAMPLE_UPTIME))
		append_part(&line, "uptime", format_seconds((int64) sample.values[SAMPLE_UPTIME]));
	append_part(&line, "telemetry", format_seconds(age_in_microseconds(&sample) / USECS_PER_SEC));
	PG_RETURN_TEXT_P(cstring_to_text(line.data));
}

/* SQL: resources=load=0.42 mem=32% disk=20% mem_delta=+512.0MiB, from a sample and a delta. */
PG_FUNCTION_INFO_V1(crabtel_history_line);
Datum
crabtel_history_line(PG_FUNCTION_ARGS)
{
	Sample sample;
	StringInfoData line;

	sample_argument(fcinfo, 0, &sample);
	initStringInfo(&line);
	append_resources(&line, &sample, true);
	if (!PG_ARGISNULL(1))
		append_part(&line, "mem_delta", text_to_cstring(PG_GETARG_TEXT_PP(1)));

	if (line.len == 0)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(cstring_to_text(psprintf("resources=%s", line.data)));
}

static void
add_pill(ArrayBuildState *pills, const char *text)
{
	accumArrayResult(pills, CStringGetTextDatum(text), false, TEXTOID, CurrentMemoryContext);
}

static double
percent_of(const Sample *sample, const Share *share)
{
	const double *values = sample->values;

	if (sample_has(sample, share->percent) || !(values[share->total] > 0))
		return values[share->percent];
	return Min(100, 100 * values[share->used] / values[share->total]);
}

/* SQL: the pills for a lease's latest sample, which may be NULL. */
PG_FUNCTION_INFO_V1(crabtel_pills);
Datum
crabtel_pills(PG_FUNCTION_ARGS)
{
	ArrayBuildState *pills = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	Sample sample;

	if (!sample_argument(fcinfo, 0, &sample))
		add_pill(pills, "no signal");
	else if (age_in_microseconds(&sample) > settings.stale_after_seconds * USECS_PER_SEC)
		add_pill(pills, psprintf("stale %s",
								 format_seconds(age_in_microseconds(&sample) / USECS_PER_SEC)));
	else
		add_pill(pills, "live");

	/* A missing figure is NaN, which passes no threshold. */
	for (const Share *share = shares; share < shares + lengthof(shares); share++)
	{
		double percent = percent_of(&sample, share);

		if (percent >= settings.pill_percent)
			add_pill(pills, psprintf("%s %.0f%%", share->pill_name, percent));
	}
	if (sample.values[SAMPLE_LOAD1] >= settings.pill_load)
		add_pill(pills, psprintf("load %.1f", sample.values[SAMPLE_LOAD1]));

	PG_RETURN_DATUM(makeArrayResult(pills, CurrentMemoryContext));
}
