/*
 * usage_calls.c
 *	  The sums behind overview(), sandbox_series() and usage_report(), as rows.
 */
#include "postgres.h"

#include "funcapi.h"
#include "utils/timestamp.h"

#include "formats/text/time_range.h"
#include "query/reports/report.h"
#include "storage/metrics/usage.h"
#include "warehouse/summaries.h"

#define BYTES_PER_GIB (1024.0 * 1024 * 1024)
#define MAX_COLUMNS 16

/* Puts a row together, column by column. */
typedef struct Output
{
	ReturnSetInfo *result;
	UsageQuery query;
	void (*add_up)(const UsageQuery *query);
	int count;
	Datum values[MAX_COLUMNS];
	bool nulls[MAX_COLUMNS];
} Output;

typedef struct Sum
{
	bool is_known;
	double value;
} Sum;

/* What all sandboxes did in one bucket. */
typedef struct Bucket
{
	bool is_used;
	int64 sandboxes;
	Sum vcpus;
	Sum gauges[GAUGE_COUNT];
} Bucket;

typedef struct Buckets
{
	int64 first;
	Bucket *items;
} Buckets;

/*
 * The first argument is the workspace, and since, until, step, origin and fleet are
 * from "range" on.
 */
static Output
begin_output(FunctionCallInfo fcinfo, int range, void (*take)(void *arg, const Totals *totals))
{
	InitMaterializedSRF(fcinfo, 0);
	return (Output){
		.result = (ReturnSetInfo *) fcinfo->resultinfo,
		.add_up = PG_GETARG_BOOL(range + 4) ? usage_add_up_warehouse : usage_add_up,
		.query = {.workspace = PG_GETARG_TEXT_PP(0),
				  .since = clamp_time(PG_GETARG_TIMESTAMPTZ(range)),
				  .until = clamp_time(PG_GETARG_TIMESTAMPTZ(range + 1)),
				  .step = interval_microseconds(PG_GETARG_INTERVAL_P(range + 2), "step"),
				  .origin = clamp_time(PG_GETARG_TIMESTAMPTZ(range + 3)),
				  .take = take},
	};
}

static void
put(Output *output, bool is_known, Datum value)
{
	output->nulls[output->count] = !is_known;
	output->values[output->count++] = value;
}

static void
put_ratio(Output *output, bool is_known, double amount, double unit)
{
	put(output, is_known, Float8GetDatum(is_known ? amount / unit : 0));
}

static void
put_bucket(Output *output, int64 bucket)
{
	put(output, true, TimestampTzGetDatum(output->query.origin + bucket * output->query.step));
}

/* cpu_hours and memory_gib_hours */
static void
put_integral(Output *output, int gauge, bool is_known, double integral)
{
	put_ratio(output, is_known, integral,
			  (gauge == GAUGE_CPU ? 100 : BYTES_PER_GIB) * (double) USECS_PER_HOUR);
}

static void
end_row(Output *output)
{
	if (output->count != output->result->setDesc->natts)
		elog(ERROR, "the function is declared with other columns");
	tuplestore_putvalues(output->result->setResult, output->result->setDesc, output->values,
						 output->nulls);
	output->count = 0;
}

static void
put_series_row(void *output, const Totals *totals)
{
	if (totals->samples == 0)
		return;

	put_bucket(output, totals->bucket);
	for (const Gauge *gauge = totals->gauges; gauge < totals->gauges + GAUGE_COUNT; gauge++)
		put_ratio(output, gauge->count > 0, gauge->sum, (double) gauge->count);
	for (const Gauge *gauge = totals->gauges; gauge < totals->gauges + GAUGE_COUNT; gauge++)
		put_ratio(output, gauge->count > 0, gauge->peak, 1);
	for (int i = 0; i < COUNTER_COUNT; i++)
		put_ratio(output, totals->elapsed[i] > 0, totals->increase[i],
				  (double) totals->elapsed[i] / USECS_PER_SEC);
	for (int i = 0; i < COUNTER_COUNT; i++)
		put_ratio(output, totals->elapsed[i] > 0, totals->increase[i], 1);
	put(output, true, Int64GetDatum(totals->samples));
	end_row(output);
}

/* This one is public, since SQL has nothing to add to it. */
PG_FUNCTION_INFO_V1(crabtel_sandbox_series);
Datum
crabtel_sandbox_series(PG_FUNCTION_ARGS)
{
	Output output;

	check_report_call(fcinfo);
	output = begin_output(fcinfo, 2, put_series_row);
	output.query.sandbox = PG_GETARG_TEXT_PP(1);
	output.query.wants_counters = true;
	output.query.arg = &output;
	output.add_up(&output.query);
	return 0;
}

static void
put_sandbox_row(void *output, const Totals *totals)
{
	put(output, true, PointerGetDatum(totals->sandbox));
	put_ratio(output, true, (double) totals->covered, USECS_PER_HOUR);
	for (int i = 0; i < GAUGE_COUNT; i++)
		put_integral(output, i, totals->is_measured[i], totals->gauges[i].integral);
	put_ratio(output, totals->elapsed[COUNTER_NET_TX] > 0, totals->increase[COUNTER_NET_TX], 1);
	end_row(output);
}

/* A row for each sandbox and step. */
PG_FUNCTION_INFO_V1(crabtel_usage_by_sandbox);
Datum
crabtel_usage_by_sandbox(PG_FUNCTION_ARGS)
{
	Output output = begin_output(fcinfo, 1, put_sandbox_row);

	output.query.wants_counters = true;
	output.query.arg = &output;
	output.add_up(&output.query);
	return 0;
}

static void
add_to_sum(Sum *sum, bool is_known, double value)
{
	sum->is_known |= is_known;
	sum->value += is_known ? value : 0;
}

static void
add_to_bucket(void *arg, const Totals *totals)
{
	Buckets *buckets = arg;
	Bucket *bucket = &buckets->items[totals->bucket - buckets->first];

	bucket->is_used = true;
	bucket->sandboxes += totals->samples > 0;
	add_to_sum(&bucket->vcpus, totals->vcpus >= 0, totals->vcpus * (double) totals->covered);
	for (int i = 0; i < GAUGE_COUNT; i++)
		add_to_sum(&bucket->gauges[i], totals->is_measured[i], totals->gauges[i].integral);
}

/*
 * A row for each bucket.  Where nothing ran, nothing was used; otherwise a figure
 * may be unknown.
 */
PG_FUNCTION_INFO_V1(crabtel_usage_by_bucket);
Datum
crabtel_usage_by_bucket(PG_FUNCTION_ARGS)
{
	Output output = begin_output(fcinfo, 1, add_to_bucket);
	UsageQuery *query = &output.query;
	Buckets buckets = {.first = steps_from(query->origin, query->since, query->step)};
	int64 count = steps_from(query->origin, query->until - 1, query->step) - buckets.first + 1;

	if (query->since >= query->until)
		return 0;
	check_bucket_count(count);
	buckets.items = palloc0(count * sizeof(Bucket));
	query->wants_vcpus = true;
	query->arg = &buckets;
	output.add_up(query);

	for (const Bucket *bucket = buckets.items; bucket < buckets.items + count; bucket++)
	{
		put_bucket(&output, buckets.first + (bucket - buckets.items));
		put(&output, true, Int64GetDatum(bucket->sandboxes));
		put_ratio(&output, bucket->vcpus.is_known || !bucket->is_used, bucket->vcpus.value,
				  USECS_PER_HOUR);
		for (int i = 0; i < GAUGE_COUNT; i++)
			put_integral(&output, i, bucket->gauges[i].is_known || !bucket->is_used,
						 bucket->gauges[i].value);
		end_row(&output);
	}
	return 0;
}
