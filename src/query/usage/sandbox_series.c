/*
 * sandbox_series.c
 *	  sandbox_series(): one sandbox's samples, bucket by bucket.
 */
#include "postgres.h"

#include "query/reports/report.h"
#include "query/usage/output.h"
#include "warehouse/summaries.h"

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
	output = begin_output(fcinfo, 2, true);
	output.query.sandbox = PG_GETARG_TEXT_PP(1);
	output.query.wants_counters = true;
	output.query.take = put_series_row;
	output.query.arg = &output;
	(PG_GETARG_BOOL(6) ? usage_add_up_warehouse : usage_add_up)(&output.query);
	return 0;
}
