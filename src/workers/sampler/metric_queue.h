/*
 * metric_queue.h
 *	  Rows on their way into crabtel.sandbox_metrics.
 */
#ifndef CRABTEL_METRIC_QUEUE_H
#define CRABTEL_METRIC_QUEUE_H

#include "datatype/timestamp.h"

/* Figures are NaN where missing. */
typedef struct MetricRow
{
	TimestampTz ts;
	double cpu_pct;
	double mem_bytes;
	double net_rx_bytes;
	double net_tx_bytes;
	double disk_rd_bytes;
	double disk_wr_bytes;
} MetricRow;

extern void metric_queue_add(const char *workspace, const char *sandbox, const MetricRow *usage);
extern void metric_queue_deliver(void);
extern void metric_queue_clear(void);

#endif
