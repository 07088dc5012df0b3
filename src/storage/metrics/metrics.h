/*
 * metrics.h
 *	  The columns of sandbox_metrics, and how they lie in a Point.
 */
#ifndef CRABTEL_METRICS_H
#define CRABTEL_METRICS_H

#include "access/tupdesc.h"

#include "storage/codec/block.h"
#include "storage/common/store.h"

/* A point's values: the gauges, and then the counters. */
#define GAUGE_CPU 0
#define GAUGE_MEMORY 1
#define GAUGE_COUNT 2
#define COUNTER_NET_TX 1
#define COUNTER_COUNT 4
#define METRIC_SHAPE ((Shape){.columns = GAUGE_COUNT + COUNTER_COUNT, .reals = 1U << GAUGE_CPU})

/* A million cores.  Version 1.0 had no limit, so stored rows and summaries may hold more. */
#define MAX_CPU_PERCENT 100000000

typedef enum MetricColumn
{
	METRIC_TS,
	METRIC_WORKSPACE,
	METRIC_SANDBOX,
	METRIC_FIRST_VALUE,
	METRIC_COLUMN_COUNT = METRIC_FIRST_VALUE + GAUGE_COUNT + COUNTER_COUNT,

	/* Records have it, and it is kept with the sandbox. */
	METRIC_AGENT = METRIC_COLUMN_COUNT,
	METRIC_FIELD_COUNT,
} MetricColumn;

extern const JsonField metric_fields[];

extern void metrics_check_columns(TupleDesc row_type);
extern const char *point_from_row(const Datum *values, const bool *nulls, Point *point);
extern void point_to_row(const Point *point, Datum *values, bool *nulls);

#endif
