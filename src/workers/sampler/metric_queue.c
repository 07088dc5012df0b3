/*
 * metric_queue.c
 *	  Rows on their way into crabtel.sandbox_metrics.
 *
 * They have transactions of their own, so that trouble with the history holds up
 * no ring, and a locked lease no history.  What cannot be written waits, up to a
 * bound; what the database rejects is dropped.
 */
#include "postgres.h"

#include <math.h>

#include "funcapi.h"
#include "lib/ilist.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"

#include "pg/query.h"
#include "storage/metrics/metrics.h"
#include "workers/runtime/worker.h"
#include "workers/sampler/metric_queue.h"

/* Nobody watches the history live, and a transaction costs more than many rows. */
#define BATCH_PERIOD_MS 2000

/* No socket is served while a batch is written. */
#define MAX_BATCH_ROWS 2000

/* Over five minutes of a thousand sandboxes. */
#define MAX_QUEUED_ROWS 32768

typedef struct QueuedRow
{
	dlist_node node;
	char *workspace;
	char *sandbox;
	MetricRow usage;
} QueuedRow;

static dlist_head queue = DLIST_STATIC_INIT(queue);
static int queue_length;
static Millis delivery_due = PG_INT64_MAX;

static void
drop_oldest(int count)
{
	for (int i = 0; i < count; i++)
	{
		QueuedRow *row = dlist_container(QueuedRow, node, dlist_pop_head_node(&queue));

		if (row->workspace != NULL)
			pfree(row->workspace);
		pfree(row->sandbox);
		pfree(row);
	}
	queue_length -= count;
}

/* Without a workspace, "sandbox" is a lease. */
void
metric_queue_add(const char *workspace, const char *sandbox, const MetricRow *usage)
{
	QueuedRow *row = MemoryContextAlloc(TopMemoryContext, sizeof(QueuedRow));

	row->workspace = workspace ? MemoryContextStrdup(TopMemoryContext, workspace) : NULL;
	row->sandbox = MemoryContextStrdup(TopMemoryContext, sandbox);
	row->usage = *usage;
	dlist_push_tail(&queue, &row->node);
	if (++queue_length > MAX_QUEUED_ROWS)
		drop_oldest(1);
	delivery_due = Min(delivery_due, next_multiple(loop_now(), BATCH_PERIOD_MS));
}

static Datum
metrics_row(const QueuedRow *queued, TupleDesc row_type)
{
	Row row = row_of_nulls(row_type);

	row_put(&row, "ts", TIMESTAMPTZOID, TimestampTzGetDatum(queued->usage.ts));
	row_put_text(&row, "workspace_id", queued->workspace);
	row_put_text(&row, "sandbox_id", queued->sandbox);

	/* One box's absurd counter must not have the whole batch refused. */
	row_put_real(&row, "cpu_pct",
				 queued->usage.cpu_pct <= MAX_CPU_PERCENT ? queued->usage.cpu_pct : NAN);
	row_put_count(&row, "mem_bytes", queued->usage.mem_bytes);
	row_put_count(&row, "net_rx_bytes", queued->usage.net_rx_bytes);
	row_put_count(&row, "net_tx_bytes", queued->usage.net_tx_bytes);
	row_put_count(&row, "disk_rd_bytes", queued->usage.disk_rd_bytes);
	row_put_count(&row, "disk_wr_bytes", queued->usage.disk_wr_bytes);
	return HeapTupleGetDatum(row_to_tuple(&row));
}

static void
store_oldest(void *count)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.store_sampled_metrics($1)"};
	Oid type = get_rel_type_id(public_table("sandbox_metrics"));
	TupleDesc row_type = lookup_rowtype_tupdesc_copy(type, -1);
	ArrayBuildState *rows = initArrayResult(type, CurrentMemoryContext, false);
	dlist_iter iterator;

	dlist_foreach(iterator, &queue)
	{
		if (rows->nelems == *(int *) count)
			break;
		array_append_value(rows,
						   metrics_row(dlist_container(QueuedRow, node, iterator.cur), row_type));
	}
	query_run(&query, array_argument(rows));
}

/* Write a batch, if it is time. */
void
metric_queue_deliver(void)
{
	int count = Min(queue_length, MAX_BATCH_ROWS);

	if (loop_now() >= delivery_due)
	{
		if (worker_transact("storing history", store_oldest, &count) == OUTCOME_POSTPONED)
			delivery_due = loop_now() + BATCH_PERIOD_MS;
		else
			drop_oldest(count);
		if (queue_length == 0)
			delivery_due = PG_INT64_MAX;
	}
	worker_tick_by(delivery_due);
}

void
metric_queue_clear(void)
{
	drop_oldest(queue_length);
	delivery_due = PG_INT64_MAX;
}
