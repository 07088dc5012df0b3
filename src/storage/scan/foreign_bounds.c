/*
 * foreign_bounds.c
 *	  Works out, as a scan starts, what the query's conditions narrow it to.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "nodes/nodeFuncs.h"
#include "utils/array.h"
#include "utils/date.h"
#include "utils/lsyscache.h"
#include "utils/timestamp.h"

#include "storage/metrics/chunks.h"
#include "storage/scan/foreign_table.h"

List *
bounds_prepare(ForeignScanState *node)
{
	return ExecInitExprList(((ForeignScan *) node->ss.ps.plan)->fdw_exprs, &node->ss.ps);
}

static int
compare_keys(const ListCell *a, const ListCell *b)
{
	return compare_ids(lfirst(a), lfirst(b));
}

static List *
distinct_keys(ArrayType *array)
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

	list_sort(all, compare_keys);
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
narrow_times(Bounds *bounds, Bound bound, TimestampTz ts)
{
	if (bound == BOUND_FROM || bound == BOUND_AT)
		bounds->from = Max(bounds->from, ts);
	if (bound != BOUND_FROM)
		bounds->through =
			Min(bounds->through, ts - (bound == BOUND_BEFORE && !TIMESTAMP_NOT_FINITE(ts)));
}

Bounds
bounds_evaluate(ForeignScanState *node, List *prepared)
{
	Bounds bounds = {.keys = list_make1(NULL), .from = DT_NOBEGIN, .through = DT_NOEND};
	ListCell *bound;
	ListCell *state;

	forboth(bound, ((ForeignScan *) node->ss.ps.plan)->fdw_private, state, prepared)
	{
		bool is_null;
		Datum value =
			ExecEvalExprSwitchContext(lfirst(state), node->ss.ps.ps_ExprContext, &is_null);

		if (is_null)
			bounds.keys = NIL;
		else if (lfirst_int(bound) == BOUND_WORKSPACE)
			bounds.workspace = DatumGetTextPCopy(value);
		else if (lfirst_int(bound) == BOUND_SOURCE)
			bounds.source = DatumGetTextPCopy(value);
		else if (lfirst_int(bound) == BOUND_KEY)
			bounds.keys = list_make1(DatumGetTextPCopy(value));
		else if (lfirst_int(bound) == BOUND_ANY_KEY)
			bounds.keys = distinct_keys(DatumGetArrayTypeP(value));
		else
			narrow_times(&bounds, lfirst_int(bound), as_timestamptz(lfirst(state), value));

		if (bounds.keys == NIL)
			break;
	}
	return bounds;
}
