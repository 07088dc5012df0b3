/*
 * metric_writer.h
 *	  The one way into sandbox_metrics, for INSERT, COPY and ingest alike.
 */
#ifndef CRABTEL_METRIC_WRITER_H
#define CRABTEL_METRIC_WRITER_H

#include "storage/metrics/metrics.h"

typedef struct MetricWriter MetricWriter;

/* Returns why rows for a workspace are refused, or NULL. */
typedef const char *(*WorkspaceCheck)(void *arg, const char *workspace);

extern MetricWriter *metric_writer_open(WorkspaceCheck check, void *arg);
extern const char *metric_writer_add(MetricWriter *writer, const Datum *values, const bool *nulls);
extern void metric_writer_make_room(MetricWriter *writer);
extern int64 metric_writer_close(MetricWriter *writer);

#endif
