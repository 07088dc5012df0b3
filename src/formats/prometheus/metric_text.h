/*
 * metric_text.h
 *	  Reads the lines of the Prometheus text format, and of OpenMetrics.
 */
#ifndef CRABTEL_METRIC_TEXT_H
#define CRABTEL_METRIC_TEXT_H

#include "datatype/timestamp.h"
#include "lib/stringinfo.h"

#include "base/span.h"

#define MAX_METRIC_NAME_BYTES 255

/* The formats differ in the unit of their timestamps. */
typedef enum MetricFormat
{
	METRICS_TEXT,		 /* milliseconds */
	METRICS_OPEN,		 /* OpenMetrics: seconds */
	METRICS_LIKELY_OPEN, /* only its last line says so: seconds, unless there are too many */
} MetricFormat;

typedef struct MetricLine
{
	Span series; /* its name and labels, as they were written; empty for a comment */
	Span name;	 /* unescaped, and in the database's encoding */
	bool is_ascii;
	double value;
	bool has_time;
	TimestampTz ts;
} MetricLine;

extern const char *metric_line_read(Span text, MetricFormat format, MetricLine *line);
extern bool metric_series_read(Span series, Span *name, StringInfo labels);
extern MetricFormat metric_format_of(const char *content_type, Span document);
extern bool ends_as_open_metrics(Span document);

#endif
