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

typedef struct MetricLine
{
	Span series; /* its name and labels, as they were written; empty for a comment */
	Span name;
	bool is_ascii;
	double value;
	bool has_time;
	TimestampTz ts;
} MetricLine;

extern const char *metric_line_read(Span text, bool is_open_metrics, MetricLine *line);
extern bool metric_series_read(Span series, Span *name, StringInfo labels);
extern bool ends_as_open_metrics(Span document);

#endif
