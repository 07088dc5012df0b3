/*
 * metric_scan.c
 *	  Reads sandbox_metrics, one sandbox's hour at a time.
 *
 * No row of another's workspace leaves this file, so no condition or error in a
 * query can give one away.
 */
#include "postgres.h"

#if PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#include "commands/explain_state.h"
#else
#include "commands/explain.h"
#endif
#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "base/versions.h"
#include "pg/access.h"
#include "storage/metrics/window.h"
#include "storage/scan/foreign_table.h"

typedef struct MetricScan
{
	List *bound_values; /* of ExprState */
	WindowScan *windows;
	Oid role;
	Id checked_workspace;
	bool may_read_it;
	int64 blocks_read;

	MemoryContext pass_memory; /* until the scan starts again */
	bool has_started;
	WindowFilter filter;
	List *sandboxes; /* still to go through; a NULL stands for all */
	bool is_seeking;

	MemoryContext window_memory;
	Window window;
	Points points;
	int next_point;
} MetricScan;

static void
begin_scan(ForeignScanState *node, int flags)
{
	MetricScan *scan = palloc0(sizeof(MetricScan));

	node->fdw_state = scan;
	if (flags & EXEC_FLAG_EXPLAIN_ONLY)
		return;

	metrics_check_columns(RelationGetDescr(node->ss.ss_currentRelation));
	scan->bound_values = bounds_prepare(node);
	scan->windows = windows_open(node->ss.ps.state->es_snapshot);
	scan->role = GetUserId();
	scan->pass_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel scan", ALLOCSET_SMALL_SIZES);
	scan->window_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel window", ALLOCSET_DEFAULT_SIZES);
}

static TimestampTz
hour_or_infinity(TimestampTz ts)
{
	return TIMESTAMP_NOT_FINITE(ts) ? ts : hour_of(ts);
}

static void
start_pass(ForeignScanState *node, MetricScan *scan)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->pass_memory);
	Bounds bounds = bounds_evaluate(node, scan->bound_values);

	scan->has_started = true;
	scan->filter = (WindowFilter){.workspace = bounds.workspace,
								  .first_hour = hour_or_infinity(bounds.from),
								  .last_hour = hour_or_infinity(bounds.through)};
	scan->sandboxes = bounds.keys;
	MemoryContextSwitchTo(caller);
}

static bool
may_read(MetricScan *scan, const text *workspace)
{
	const char *name = text_to_cstring(workspace);

	if (strcmp(name, scan->checked_workspace) != 0)
	{
		scan->may_read_it = role_may_use_workspace(scan->role, name);
		strlcpy(scan->checked_workspace, name, sizeof(Id));
	}
	return scan->may_read_it;
}

static bool
next_window(MetricScan *scan)
{
	while (!scan->is_seeking || !windows_next(scan->windows, &scan->window))
	{
		if (scan->sandboxes == NIL)
			return false;
		scan->filter.sandbox = llast(scan->sandboxes);
		scan->sandboxes = list_delete_last(scan->sandboxes);
		windows_seek(scan->windows, scan->filter);
		scan->is_seeking = true;
	}
	return true;
}

/* Returns false at the end.  The window may have no points for this user. */
static bool
read_window(MetricScan *scan)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->window_memory);
	bool found;

	MemoryContextReset(scan->window_memory);
	scan->points = (Points){0};
	scan->next_point = 0;

	found = next_window(scan);
	if (found && may_read(scan, scan->window.workspace))
	{
		const char *problem = window_points(scan->windows, &scan->window, &scan->points);
		ListCell *cell;

		if (problem != NULL)
			window_report_damage(ERROR, &scan->window, problem);
		foreach(cell, scan->window.chunks)
			scan->blocks_read += ((Chunk *) lfirst(cell))->tier != TIER_SEALED;
	}
	MemoryContextSwitchTo(caller);
	return found;
}

static TupleTableSlot *
next_row(ForeignScanState *node)
{
	MetricScan *scan = node->fdw_state;
	TupleTableSlot *slot = ExecClearTuple(node->ss.ss_ScanTupleSlot);

	if (!scan->has_started)
		start_pass(node, scan);
	while (scan->next_point == scan->points.count)
	{
		if (!read_window(scan))
			return slot;
	}

	memset(slot->tts_isnull, true, slot->tts_tupleDescriptor->natts * sizeof(bool));
	point_to_row(&scan->points.items[scan->next_point++], slot->tts_values, slot->tts_isnull);
	slot->tts_values[METRIC_WORKSPACE] = PointerGetDatum(scan->window.workspace);
	slot->tts_values[METRIC_SANDBOX] = PointerGetDatum(scan->window.sandbox);
	slot->tts_isnull[METRIC_WORKSPACE] = slot->tts_isnull[METRIC_SANDBOX] = false;
	return ExecStoreVirtualTuple(slot);
}

static void
rescan(ForeignScanState *node)
{
	MetricScan *scan = node->fdw_state;

	MemoryContextReset(scan->pass_memory);
	scan->has_started = scan->is_seeking = false;
	scan->next_point = scan->points.count;
}

static void
end_scan(ForeignScanState *node)
{
	MetricScan *scan = node->fdw_state;

	if (scan->windows != NULL)
		windows_close(scan->windows);
}

static void
explain_scan(ForeignScanState *node, ExplainState *explain)
{
	if (explain->analyze)
		ExplainPropertyInteger("Blocks Read", NULL, ((MetricScan *) node->fdw_state)->blocks_read,
							   explain);
}

void
foreign_scan_install(FdwRoutine *routine)
{
	routine->BeginForeignScan = begin_scan;
	routine->IterateForeignScan = next_row;
	routine->ReScanForeignScan = rescan;
	routine->EndForeignScan = end_scan;
	routine->ExplainForeignScan = explain_scan;
}
