/*
 * foreign_scan.c
 *	  Reads sandbox_metrics, one sandbox's hour at a time.
 *
 * No row of another's workspace leaves this file, so no condition or error in a
 * query can give one away.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "commands/explain.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/date.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "history/foreign_table.h"
#include "history/window.h"
#include "store/access.h"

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
	scan->bound_values =
		ExecInitExprList(((ForeignScan *) node->ss.ps.plan)->fdw_exprs, &node->ss.ps);
	scan->windows = windows_open(node->ss.ps.state->es_snapshot);
	scan->role = GetUserId();
	scan->pass_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel scan", ALLOCSET_SMALL_SIZES);
	scan->window_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel window", ALLOCSET_DEFAULT_SIZES);
}

static int
compare_sandboxes(const ListCell *a, const ListCell *b)
{
	return compare_ids(lfirst(a), lfirst(b));
}

static List *
distinct_sandboxes(ArrayType *array)
{
	List *all = NIL;
	List *distinct = NIL;
	Datum *items;
	bool *nulls;
	int count;
	ListCell *cell;

	deconstruct_array(array, TEXTOID, -1, false, TYPALIGN_INT, &items, &nulls, &count);
	for (int i = 0; i < count; i++)
	{
		if (!nulls[i])
			all = lappend(all, DatumGetTextPCopy(items[i]));
	}

	list_sort(all, compare_sandboxes);
	foreach(cell, all)
	{
		if (distinct == NIL || compare_ids(llast(distinct), lfirst(cell)) != 0)
			distinct = lappend(distinct, lfirst(cell));
	}
	return distinct;
}

/* As the comparison sees it: a cast would fail on what is out of range, and this gives infinity. */
static TimestampTz
as_timestamptz(const ExprState *state, Datum value)
{
	Oid type = getBaseType(exprType((Node *) state->expr));
	int overflow;

	if (type == DATEOID)
		return date2timestamptz_opt_overflow(DatumGetDateADT(value), &overflow);
	if (type == TIMESTAMPOID)
		return timestamp2timestamptz_opt_overflow(DatumGetTimestamp(value), &overflow);
	return DatumGetTimestampTz(value);
}

static void
narrow_hours(WindowFilter *filter, Bound bound, TimestampTz ts)
{
	TimestampTz hour = TIMESTAMP_NOT_FINITE(ts) ? ts : hour_of(ts - (bound == BOUND_BEFORE));

	if (bound == BOUND_FROM || bound == BOUND_AT)
		filter->first_hour = Max(filter->first_hour, hour);
	if (bound != BOUND_FROM)
		filter->last_hour = Min(filter->last_hour, hour);
}

static void
start_pass(ForeignScanState *node, MetricScan *scan)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->pass_memory);
	ListCell *bound;
	ListCell *state;

	scan->has_started = true;
	scan->filter = (WindowFilter){.first_hour = DT_NOBEGIN, .last_hour = DT_NOEND};
	scan->sandboxes = list_make1(NULL);

	forboth(bound, ((ForeignScan *) node->ss.ps.plan)->fdw_private, state, scan->bound_values)
	{
		bool is_null;
		Datum value =
			ExecEvalExprSwitchContext(lfirst(state), node->ss.ps.ps_ExprContext, &is_null);

		if (is_null)
			scan->sandboxes = NIL;
		else if (lfirst_int(bound) == BOUND_WORKSPACE)
			scan->filter.workspace = DatumGetTextPCopy(value);
		else if (lfirst_int(bound) == BOUND_SANDBOX)
			scan->sandboxes = list_make1(DatumGetTextPCopy(value));
		else if (lfirst_int(bound) == BOUND_ANY_SANDBOX)
			scan->sandboxes = distinct_sandboxes(DatumGetArrayTypeP(value));
		else
			narrow_hours(&scan->filter, lfirst_int(bound), as_timestamptz(lfirst(state), value));

		if (scan->sandboxes == NIL)
			break;
	}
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
		foreach(cell, scan->window.pieces)
			scan->blocks_read += ((Piece *) lfirst(cell))->tier != TIER_SEALED;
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
