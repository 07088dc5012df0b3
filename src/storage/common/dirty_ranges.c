/*
 * dirty_ranges.c
 *	  Tells the keeper which rows have yet to be shipped to the warehouse.
 *
 * A writer has its transaction id before it looks whether there is a warehouse.
 * fill_backlog() counts on that to catch the rows of those that saw none.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/xact.h"
#include "utils/timestamp.h"

#include "base/span.h"
#include "formats/text/timestamp.h"
#include "pg/access.h"
#include "pg/query.h"
#include "storage/common/dirty_ranges.h"

/*
 * As it is now: given no snapshot, the scan takes a new one.  With SnapshotSelf it
 * could miss both versions of the row while an UPDATE commits.
 */
static bool
has_warehouse(void)
{
	Relation table = table_open(schema_table("crabtel", "warehouse", AccessShareLock), NoLock);
	SysScanDesc scan = systable_beginscan(table, InvalidOid, false, NULL, 0, NULL);
	bool has_row = HeapTupleIsValid(systable_getnext(scan));

	systable_endscan(scan);
	table_close(table, AccessShareLock);
	return has_row;
}

bool
are_dirty_ranges_wanted(void)
{
	GetTopTransactionId();
	return has_warehouse();
}

PG_FUNCTION_INFO_V1(crabtel_has_warehouse);
Datum
crabtel_has_warehouse(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(has_warehouse());
}

/* Rows tend to come by workspace and time, so most only widen the latest dirty range. */
static bool
widen_latest(const DirtyRanges *ranges, const text *workspace, TimestampTz first, TimestampTz last)
{
	int latest = ranges->workspaces->nelems - 1;
	const text *known = DatumGetTextPP(ranges->workspaces->dvalues[latest]);
	Datum *from = &ranges->firsts->dvalues[latest];
	Datum *through = &ranges->lasts->dvalues[latest];

	if (hour_of(DatumGetTimestampTz(*from)) != hour_of(first) || compare_ids(known, workspace) != 0)
		return false;
	*from = TimestampTzGetDatum(Min(DatumGetTimestampTz(*from), first));
	*through = TimestampTzGetDatum(Max(DatumGetTimestampTz(*through), last));
	return true;
}

/* "first" and "last" lie in one hour. */
void
dirty_ranges_add(DirtyRanges *ranges, const text *workspace, TimestampTz first, TimestampTz last)
{
	if (ranges->workspaces == NULL)
		*ranges = (DirtyRanges){initArrayResult(TEXTOID, CurrentMemoryContext, false),
								initArrayResult(TIMESTAMPTZOID, CurrentMemoryContext, false),
								initArrayResult(TIMESTAMPTZOID, CurrentMemoryContext, false)};
	else if (widen_latest(ranges, workspace, first, last))
		return;

	array_append_value(ranges->workspaces, PointerGetDatum(workspace));
	array_append_value(ranges->firsts, TimestampTzGetDatum(first));
	array_append_value(ranges->lasts, TimestampTzGetDatum(last));
}

void
dirty_ranges_store(const DirtyRanges *ranges, const char *store)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.add_dirty_ranges($1, $2, $3, $4)"};
	Caller caller;

	if (ranges->workspaces == NULL)
		return;
	caller = begin_as_owner();
	query_run(&query, text_argument(store), array_argument(ranges->workspaces),
			  array_argument(ranges->firsts), array_argument(ranges->lasts));
	end_as_owner(caller);
}
