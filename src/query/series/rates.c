/*
 * rates.c
 *	  A metric's rate or value at steps of time, as Prometheus 2 finds them.
 *
 * A range includes both of its ends.  One source is in memory at a time.
 */
#include "postgres.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "formats/text/time_range.h"
#include "pg/access.h"
#include "storage/series/reader.h"

/* A gap of this many usual ones means that the series began or ended there. */
#define GAP_TOLERANCE 1.1

typedef enum StepArgument
{
	STEP_NAME,
	STEP_RANGE,
	STEP_UNTIL,
	STEP_WORKSPACE,
	STEP_SOURCE,
	STEP_SINCE,
	STEP_STEP,
} StepArgument;

/* The samples of one series from "range" before an instant up to it. */
typedef struct Stretch
{
	TimestampTz end;
	int64 range;
	const TimedValue *samples;
	int count;
	const Series *up; /* of the same source; may be NULL */
} Stretch;

typedef struct Steps
{
	ReturnSetInfo *result;
	SeriesFilter filter;
	TimestampTz first;
	int64 step;
	int64 range;

	/* Sets the figures, or returns false if there are none. */
	bool (*measure)(const Stretch *stretch, Datum *figures);
	int figure_count;
	bool needs_up;
} Steps;

static double
seconds(int64 microseconds)
{
	return (double) microseconds / USECS_PER_SEC;
}

/* Rate, increase, and the increase that was seen.  A counter that falls has counted from zero. */
static bool
measure_growth(const Stretch *stretch, Datum *figures)
{
	TimedValue first = stretch->samples[0];
	TimedValue last = stretch->samples[stretch->count - 1];
	double seen = last.value - first.value;
	double sampled = seconds(last.ts - first.ts);
	double before = seconds(first.ts - (stretch->end - stretch->range));
	double after = seconds(stretch->end - last.ts);
	double usual_gap;
	double increase;

	if (stretch->count < 2)
		return false;
	for (int i = 1; i < stretch->count; i++)
	{
		if (stretch->samples[i].value < stretch->samples[i - 1].value)
			seen += stretch->samples[i - 1].value;
	}

	/* The line is drawn on to the ends of the range, but not below zero, nor over a gap. */
	usual_gap = sampled / (stretch->count - 1);
	if (seen > 0 && first.value >= 0 && sampled * (first.value / seen) < before)
		before = sampled * (first.value / seen);
	before = before < usual_gap * GAP_TOLERANCE ? before : usual_gap / 2;
	after = after < usual_gap * GAP_TOLERANCE ? after : usual_gap / 2;
	increase = seen * ((sampled + before + after) / sampled);

	figures[0] = Float8GetDatum(increase / seconds(stretch->range));
	figures[1] = Float8GetDatum(increase);
	figures[2] = Float8GetDatum(seen);
	return true;
}

/* How many samples lie before an instant. */
static int
place_of(const Series *series, TimestampTz ts)
{
	int low = 0;

	for (int high = series->count; low < high;)
	{
		int middle = low + (high - low) / 2;

		if (series->samples[middle].ts < ts)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

/* The latest sample, unless it came with a scrape and the next scrape was without it. */
static bool
measure_latest(const Stretch *stretch, Datum *figures)
{
	TimedValue last = stretch->samples[stretch->count - 1];
	const Series *up = stretch->up;
	int scrape = up ? place_of(up, last.ts) : 0;

	figures[0] = Float8GetDatum(last.value);
	return up == NULL || scrape + 1 >= up->count || up->samples[scrape].ts != last.ts ||
		   up->samples[scrape + 1].ts > stretch->end;
}

static void
put_series(const Steps *steps, const SourceHour *key, const Series *series, const Series *up)
{
	Datum values[7] = {CStringGetTextDatum(key->workspace), CStringGetTextDatum(key->source),
					   JsonbPGetDatum(series_labels(series))};
	bool nulls[lengthof(values)] = {0};

	for (TimestampTz end = steps->first; end <= steps->filter.through; end += steps->step)
	{
		int start = place_of(series, end - steps->range);
		Stretch stretch = {end, steps->range, series->samples + start,
						   place_of(series, end + 1) - start, up};

		CHECK_FOR_INTERRUPTS();
		values[3] = TimestampTzGetDatum(end);
		if (stretch.count > 0 && steps->measure(&stretch, &values[4]))
			tuplestore_putvalues(steps->result->setResult, steps->result->setDesc, values, nulls);
	}
}

static List *
load_hours(const List *hours, SeriesFilter filter)
{
	SeriesSet *set = series_set_create(filter);
	ListCell *cell;

	foreach(cell, hours)
		series_load(lfirst(cell), set);
	return series_set_settle(set);
}

/* The source's own "up" has no labels, and so comes first. */
static const Series *
load_up(SeriesFilter filter, const SourceHour *key)
{
	List *all;

	filter.workspace = key->workspace;
	filter.source = key->source;
	filter.names = list_make1("up");
	all = load_hours(series_hours(&filter), filter);
	return all && ((Series *) linitial(all))->key.length == sizeof("up") ? linitial(all) : NULL;
}

static void
put_source(const Steps *steps, const List *hours)
{
	List *all = load_hours(hours, steps->filter);
	const Series *up = all && steps->needs_up ? load_up(steps->filter, linitial(hours)) : NULL;
	ListCell *cell;

	foreach(cell, all)
		put_series(steps, linitial(hours), lfirst(cell), up);
}

static bool
is_same_source(const SourceHour *a, const SourceHour *b)
{
	return strcmp(a->workspace, b->workspace) == 0 && strcmp(a->source, b->source) == 0;
}

static void
read_arguments(FunctionCallInfo fcinfo, Steps *steps)
{
	TimestampTz until;
	TimestampTz since;

	if (PG_ARGISNULL(STEP_NAME) || PG_ARGISNULL(STEP_RANGE) || PG_ARGISNULL(STEP_UNTIL) ||
		PG_ARGISNULL(STEP_STEP))
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("name, range, until and step must not be NULL"));
	until = clamp_time(PG_GETARG_TIMESTAMPTZ(STEP_UNTIL));
	since = PG_ARGISNULL(STEP_SINCE) ? until : clamp_time(PG_GETARG_TIMESTAMPTZ(STEP_SINCE));
	if (until < since)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("until is before since"));

	steps->range = interval_microseconds(PG_GETARG_INTERVAL_P(STEP_RANGE), "range");
	steps->step = interval_microseconds(PG_GETARG_INTERVAL_P(STEP_STEP), "step");
	check_bucket_count((until - since) / steps->step + 1);
	steps->first = until - (until - since) / steps->step * steps->step;
	steps->filter =
		(SeriesFilter){optional_text(fcinfo, STEP_WORKSPACE), optional_text(fcinfo, STEP_SOURCE),
					   list_make1(text_to_cstring(PG_GETARG_TEXT_PP(STEP_NAME))),
					   steps->first - steps->range, until};
	if (steps->filter.workspace != NULL)
		check_workspace(GetUserId(), steps->filter.workspace);
}

static Datum
put_steps(FunctionCallInfo fcinfo, Steps steps)
{
	MemoryContext scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel source", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller;
	List *hours;
	List *of_source = NIL;

	read_arguments(fcinfo, &steps);
	InitMaterializedSRF(fcinfo, 0);
	steps.result = (ReturnSetInfo *) fcinfo->resultinfo;
	if (steps.result->setDesc->natts != 4 + steps.figure_count)
		elog(ERROR, "the function is declared with other columns");
	hours = series_hours(&steps.filter);

	caller = MemoryContextSwitchTo(scratch);
	for (int i = 0; i < list_length(hours); i++)
	{
		of_source = lappend(of_source, list_nth(hours, i));
		if (i + 1 < list_length(hours) &&
			is_same_source(list_nth(hours, i), list_nth(hours, i + 1)))
			continue;
		put_source(&steps, of_source);
		MemoryContextReset(scratch);
		of_source = NIL;
	}
	MemoryContextSwitchTo(caller);
	return 0;
}

PG_FUNCTION_INFO_V1(crabtel_series_rates);
Datum
crabtel_series_rates(PG_FUNCTION_ARGS)
{
	return put_steps(fcinfo, (Steps){.measure = measure_growth, .figure_count = 3});
}

PG_FUNCTION_INFO_V1(crabtel_series_values);
Datum
crabtel_series_values(PG_FUNCTION_ARGS)
{
	return put_steps(fcinfo,
					 (Steps){.measure = measure_latest, .figure_count = 1, .needs_up = true});
}
