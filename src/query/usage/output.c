/*
 * output.c
 *	  The range that a report is asked for, and its rows, column by column.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "formats/text/time_range.h"
#include "query/usage/output.h"

/*
 * The first argument is the workspace.  From "range" on come since and until, and with
 * buckets also step and origin.  Without, samples are added up by day, so that memory stays flat.
 */
Output
begin_output(FunctionCallInfo fcinfo, int range, bool has_buckets)
{
	UsageQuery query = {.workspace = PG_GETARG_TEXT_PP(0),
						.since = clamp_time(PG_GETARG_TIMESTAMPTZ(range)),
						.until = clamp_time(PG_GETARG_TIMESTAMPTZ(range + 1)),
						.step = USECS_PER_DAY};

	if (has_buckets)
	{
		query.step = interval_microseconds(PG_GETARG_INTERVAL_P(range + 2), "step");
		query.origin = clamp_time(PG_GETARG_TIMESTAMPTZ(range + 3));
	}
	InitMaterializedSRF(fcinfo, 0);
	return (Output){.result = (ReturnSetInfo *) fcinfo->resultinfo, .query = query};
}

void
put(Output *output, bool is_known, Datum value)
{
	output->nulls[output->count] = !is_known;
	output->values[output->count++] = value;
}

void
put_ratio(Output *output, bool is_known, double amount, double unit)
{
	put(output, is_known, Float8GetDatum(is_known ? amount / unit : 0));
}

void
put_bucket(Output *output, int64 bucket)
{
	put(output, true, TimestampTzGetDatum(output->query.origin + bucket * output->query.step));
}

/* An empty one is NULL. */
void
put_span_as_text(Output *output, Span text)
{
	put(output, text.length > 0,
		PointerGetDatum(cstring_to_text_with_len(text.data, (int) text.length)));
}

void
end_row(Output *output)
{
	if (output->count != output->result->setDesc->natts)
		elog(ERROR, "the function is declared with other columns");
	tuplestore_putvalues(output->result->setResult, output->result->setDesc, output->values,
						 output->nulls);
	output->count = 0;
}
