/*
 * chart.c
 *	  Charts and sparklines, as plain SVG.
 *
 * Text and grid lines are placed by percentages, and the curves lie in an inner
 * picture that is stretched.  So a chart fits any width, and its text keeps its size.
 * A value that is missing, or far from the one before, breaks the line.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "formats/text/time_range.h"
#include "render/axes.h"
#include "render/html.h"
#include "storage/codec/points.h"

#define MAX_SERIES 3

typedef enum ChartArgument
{
	CHART_TIMES,
	CHART_UNIT,
	CHART_SERIES, /* a name and its values, for each */
	CHART_SPAN = CHART_SERIES + 2 * MAX_SERIES,
	CHART_TOP,
	CHART_BARS,
} ChartArgument;

/* The inner picture's size in both directions. */
#define SIDE 1000

/* Samples up to this far apart may still be one line, even if the buckets are shorter. */
#define MAX_USUAL_GAP (150 * USECS_PER_SEC)

typedef struct Plot
{
	const char *name;
	double *values; /* NaN where one is missing */
} Plot;

typedef struct Chart
{
	const char *unit;
	bool has_bars;
	TimestampTz since;
	TimestampTz until;
	int64 step; /* of the buckets; 0 for single samples */
	int64 gap;
	double top;

	int count;
	TimestampTz *times;
	int series_count;
	Plot series[MAX_SERIES];
} Chart;

/* Of an array of doubles or of times. */
static int
read_array(Datum array, Oid type, Datum **items, bool **nulls)
{
	int count;

	if (ARR_ELEMTYPE(DatumGetArrayTypeP(array)) != type)
		elog(ERROR, "a chart was given an array of the wrong type");
	deconstruct_array(DatumGetArrayTypeP(array), type, sizeof(int64), FLOAT8PASSBYVAL,
					  TYPALIGN_DOUBLE, items, nulls, &count);
	return count;
}

static double *
read_values(Datum array, int *count)
{
	Datum *items;
	bool *nulls;
	double *values;

	*count = read_array(array, FLOAT8OID, &items, &nulls);
	values = palloc(*count * sizeof(double));
	for (int i = 0; i < *count; i++)
		values[i] = nulls[i] || !(DatumGetFloat8(items[i]) < 1e300)
						? NAN
						: Max(DatumGetFloat8(items[i]), 0);
	return values;
}

static double
peak_of(const double *values, int count, double least)
{
	for (int i = 0; i < count; i++)
		least = fmax(least, values[i]);
	return least;
}

static int
compare_spans(const void *a, const void *b)
{
	return (*(const int64 *) a > *(const int64 *) b) - (*(const int64 *) a < *(const int64 *) b);
}

/* How far apart two points are before the line between them is left out. */
static int64
find_gap(const Chart *chart)
{
	int64 *spans = palloc0(chart->count * sizeof(int64));
	int64 usual;

	for (int i = 1; i < chart->count; i++)
		spans[i] = chart->times[i] - chart->times[i - 1];
	qsort(spans, chart->count, sizeof(int64), compare_spans);
	usual = spans[chart->count / 2] * 5 / 2;
	return chart->step == 0 ? usual : Max(chart->step * 3 / 2, Min(usual, MAX_USUAL_GAP));
}

/* From 0 to 1. */
static double
across(const Chart *chart, TimestampTz time)
{
	return Min(Max((double) (time - chart->since) / (double) (chart->until - chart->since), 0), 1);
}

static int
x_of(const Chart *chart, int point)
{
	return (int) rint(SIDE * across(chart, chart->times[point] + chart->step / 2));
}

static int
y_of(const Chart *chart, double value)
{
	return (int) rint(SIDE * (1 - value / chart->top));
}

static void
draw_axes(StringInfo out, const Chart *chart, double step)
{
	int64 tick = time_step(chart->until - chart->since);
	int lines = (int) rint(chart->top / step);

	for (int i = 0; i <= lines; i++)
	{
		double y = 100 - 100.0 * i / lines;

		appendStringInfo(out,
						 "<line class=\"grid\" x2=\"100%%\" y1=\"%.1f%%\" y2=\"%.1f%%\"/>"
						 "<text class=\"y\" x=\"-8\" y=\"%.1f%%\">",
						 y, y, y);
		html_append_text(out, format_level(i * step, chart->unit));
		appendStringInfoString(out, "</text>");
	}

	for (int64 i = steps_from(0, chart->since - 1, tick) + 1; i * tick <= chart->until; i++)
		appendStringInfo(out, "<text class=\"x%s\" x=\"%.1f%%\" y=\"100%%\" dy=\"18\">%s</text>",
						 i % 2 != 0 ? " minor" : "", 100 * across(chart, i * tick),
						 format_tick(i * tick, tick));
}

static bool
continues_line(const Chart *chart, const double *values, int i)
{
	return i > 0 && i < chart->count && !isnan(values[i]) && !isnan(values[i - 1]) &&
		   chart->times[i] - chart->times[i - 1] <= chart->gap;
}

/* Each unbroken run is a line over a filled area.  A point that stands alone is a dot. */
static void
draw_lines(StringInfo out, const Chart *chart, int which)
{
	const double *values = chart->series[which].values;
	StringInfoData line;
	StringInfoData area;
	StringInfoData dots;
	int run_start = 0;

	initStringInfo(&line);
	initStringInfo(&area);
	initStringInfo(&dots);
	for (int i = 0; i < chart->count; i++)
	{
		bool is_first = !continues_line(chart, values, i);
		bool is_last = !continues_line(chart, values, i + 1);
		int x = x_of(chart, i);

		if (isnan(values[i]))
			continue;
		run_start = is_first ? line.len : run_start;
		appendStringInfo(is_first && is_last ? &dots : &line, "%c%d %d%s", is_first ? 'M' : 'L', x,
						 y_of(chart, values[i]), is_first && is_last ? "h0" : "");
		if (is_last && !is_first)
			appendStringInfo(&area, "%sV%dH%ldZ", line.data + run_start, SIDE,
							 strtol(line.data + run_start + 1, NULL, 10));
	}

	appendStringInfo(out, "<g class=\"s%d\">", which);
	if (which == 0)
		appendStringInfo(out, "<path class=\"area\" d=\"%s\"/>", area.data);
	appendStringInfo(out, "<path class=\"line\" d=\"%s\"/><path class=\"line dots\" d=\"%s\"/></g>",
					 line.data, dots.data);
}

/* A later series stands in front of an earlier one, and is narrower. */
static void
draw_bars(StringInfo out, const Chart *chart, int which)
{
	appendStringInfo(out, "<path class=\"bars s%d\" d=\"", which);
	for (int i = 0; i < chart->count; i++)
	{
		double value = chart->series[which].values[i];
		double left = SIDE * across(chart, chart->times[i]);
		double width = SIDE * across(chart, chart->times[i] + chart->step) - left;
		double margin = width * (which == 0 ? 0.1 : 0.2);

		if (value > 0)
			appendStringInfo(out, "M%.1f %dV%dh%.1fV%dZ", left + margin, SIDE,
							 Min(y_of(chart, value), SIDE - 10), width - 2 * margin, SIDE);
	}
	appendStringInfoString(out, "\"/>");
}

/* A strip over each point, whose title has its values. */
static void
draw_readouts(StringInfo out, const Chart *chart)
{
	for (int i = 0; i < chart->count; i++)
	{
		TimestampTz middle = chart->times[i] + chart->step / 2;
		int64 before = i > 0 ? chart->times[i] - chart->times[i - 1] : chart->gap;
		int64 after = i + 1 < chart->count ? chart->times[i + 1] - chart->times[i] : chart->gap;
		double left = SIDE * across(chart, middle - Min(before, chart->gap) / 2);
		double right = SIDE * across(chart, middle + Min(after, chart->gap) / 2);

		appendStringInfo(
			out, "<rect class=\"readout\" x=\"%.1f\" width=\"%.1f\" height=\"%d\"><title>%s", left,
			Max(right - left, 1), SIDE, format_instant(chart->times[i]));
		for (const Plot *series = chart->series; series < chart->series + chart->series_count;
			 series++)
			html_append_text(out, psprintf("\n%s: %s", series->name,
										   format_figure(series->values[i], chart->unit)));
		appendStringInfoString(out, "</title></rect>");
	}
}

static void
draw_chart(StringInfo out, Chart *chart, double peak)
{
	double step = value_step(peak, chart->unit);

	chart->top = step * Max(ceil(peak / step - 1e-9), 1);
	chart->gap = find_gap(chart);

	appendStringInfoString(out, "<ul class=\"legend\">");
	for (int i = 0; i < chart->series_count && chart->series_count > 1; i++)
	{
		appendStringInfo(out, "<li class=\"s%d\">", i);
		html_append_text(out, chart->series[i].name);
		appendStringInfoString(out, "</li>");
	}

	appendStringInfoString(out, "</ul><div class=\"plot\"><svg role=\"img\" aria-label=\"");
	html_append_text(out, chart->series[0].name);
	appendStringInfoString(out, " over time\">");
	draw_axes(out, chart, step);
	appendStringInfo(out, "<svg viewBox=\"0 0 %d %d\" preserveAspectRatio=\"none\">", SIDE, SIDE);
	for (int i = 0; i < chart->series_count; i++)
		(chart->has_bars ? draw_bars : draw_lines)(out, chart, i);
	draw_readouts(out, chart);
	appendStringInfoString(out, "</svg></svg></div>");
}

static void
read_times(Chart *chart, Datum array)
{
	Datum *items;
	bool *nulls;

	chart->count = read_array(array, TIMESTAMPTZOID, &items, &nulls);
	chart->times = palloc(chart->count * sizeof(TimestampTz));
	for (int i = 0; i < chart->count; i++)
		chart->times[i] = nulls[i] ? 0 : clamp_time(DatumGetTimestampTz(items[i]));
}

/* Returns the highest value, or NaN if there is none. */
static double
read_series(Chart *chart, FunctionCallInfo fcinfo)
{
	double peak = NAN;

	for (int i = CHART_SERIES; i < CHART_SPAN; i += 2)
	{
		Plot *series = &chart->series[chart->series_count];
		int count;

		if (PG_ARGISNULL(i) || PG_ARGISNULL(i + 1))
			continue;
		series->name = text_to_cstring(PG_GETARG_TEXT_PP(i));
		series->values = read_values(PG_GETARG_DATUM(i + 1), &count);
		if (count != chart->count)
			elog(ERROR, "a series does not have a value for each time");
		peak = peak_of(series->values, count, peak);
		chart->series_count++;
	}
	return peak;
}

/* Without a crabtel_private.span, the chart goes from its first point to its last. */
static void
read_span(Chart *chart, HeapTupleHeader span)
{
	bool is_null = true;
	Datum step = span ? GetAttributeByName(span, "step", &is_null) : 0;

	chart->since = chart->times[0];
	chart->until = chart->times[chart->count - 1];
	if (is_null)
		return;
	chart->step = interval_microseconds(DatumGetIntervalP(step), "step");
	chart->since = clamp_time(DatumGetTimestampTz(GetAttributeByName(span, "since", &is_null)));
	chart->until = clamp_time(DatumGetTimestampTz(GetAttributeByName(span, "until", &is_null)));
}

/* SQL: a chart, or NULL if it would be empty. */
PG_FUNCTION_INFO_V1(crabtel_chart);
Datum
crabtel_chart(PG_FUNCTION_ARGS)
{
	Chart chart = {.has_bars = !PG_ARGISNULL(CHART_BARS) && PG_GETARG_BOOL(CHART_BARS)};
	StringInfoData out;
	double peak;

	if (PG_ARGISNULL(CHART_TIMES) || PG_ARGISNULL(CHART_UNIT))
		PG_RETURN_NULL();
	chart.unit = text_to_cstring(PG_GETARG_TEXT_PP(CHART_UNIT));
	read_times(&chart, PG_GETARG_DATUM(CHART_TIMES));
	peak = read_series(&chart, fcinfo);
	if (isnan(peak))
		PG_RETURN_NULL();

	read_span(&chart, PG_ARGISNULL(CHART_SPAN) ? NULL : PG_GETARG_HEAPTUPLEHEADER(CHART_SPAN));
	if (chart.until <= chart.since)
		PG_RETURN_NULL();

	initStringInfo(&out);
	draw_chart(&out, &chart,
			   PG_ARGISNULL(CHART_TOP) ? peak : fmax(peak, PG_GETARG_FLOAT8(CHART_TOP)));
	PG_RETURN_TEXT_P(cstring_to_text_with_len(out.data, out.len));
}

/* SQL: values from 0 to a top or their peak, with no axes; NULL below two. */
PG_FUNCTION_INFO_V1(crabtel_spark);
Datum
crabtel_spark(PG_FUNCTION_ARGS)
{
	Chart chart = {.series_count = 1};
	int count;
	const double *values = chart.series[0].values = read_values(PG_GETARG_DATUM(1), &count);
	StringInfoData out;

	read_times(&chart, PG_GETARG_DATUM(0));
	if (count != chart.count)
		elog(ERROR, "a series does not have a value for each time");
	if (isnan(peak_of(values, count, NAN)))
		PG_RETURN_NULL();
	read_span(&chart, NULL);
	if (chart.until <= chart.since)
		PG_RETURN_NULL();
	chart.gap = find_gap(&chart);
	chart.top = peak_of(values, count, fmax(PG_GETARG_FLOAT8(2), 1e-9));

	initStringInfo(&out);
	appendStringInfo(&out,
					 "<svg class=\"spark\" viewBox=\"0 0 %d %d\" preserveAspectRatio=\"none\" "
					 "aria-hidden=\"true\">",
					 SIDE, SIDE);
	draw_lines(&out, &chart, 0);
	appendStringInfoString(&out, "</svg>");
	PG_RETURN_TEXT_P(cstring_to_text_with_len(out.data, out.len));
}
