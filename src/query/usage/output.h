/*
 * output.h
 *	  The range that a report is asked for, and its rows, column by column.
 */
#ifndef CRABTEL_OUTPUT_H
#define CRABTEL_OUTPUT_H

#include "funcapi.h"

#include "storage/metrics/usage.h"

#define MAX_OUTPUT_COLUMNS 16

typedef struct Output
{
	ReturnSetInfo *result;
	UsageQuery query;
	int count;
	Datum values[MAX_OUTPUT_COLUMNS];
	bool nulls[MAX_OUTPUT_COLUMNS];
} Output;

extern Output begin_output(FunctionCallInfo fcinfo, int range, bool has_buckets);
extern void put(Output *output, bool is_known, Datum value);
extern void put_ratio(Output *output, bool is_known, double amount, double unit);
extern void put_bucket(Output *output, int64 bucket);
extern void put_span_as_text(Output *output, Span text);
extern void end_row(Output *output);

#endif
