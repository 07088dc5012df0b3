/*
 * foreign_table.c
 *	  sandbox_metrics as a foreign table, and INSERT and COPY into it.
 *
 * A view could not turn a filter on "ts" into one on blocks, nor take many rows
 * as one.  Row-level security does not apply to a foreign table, so writing and
 * reading check the current user's workspaces themselves.
 */
#include "postgres.h"

#include "executor/executor.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/rel.h"

#include "pg/access.h"
#include "pg/row.h"
#include "storage/common/retention.h"
#include "storage/metrics/metric_writer.h"
#include "storage/scan/foreign_table.h"

static const char *
check_user_workspace(void *unused, const char *workspace)
{
	check_workspace(GetUserId(), workspace);
	return NULL;
}

static void
begin_copy(ModifyTableState *modify, ResultRelInfo *target)
{
	metrics_check_columns(RelationGetDescr(target->ri_RelationDesc));
	target->ri_FdwState = metric_writer_open(check_user_workspace, NULL);
}

static void
begin_insert(ModifyTableState *modify, ResultRelInfo *target, List *private, int subplan, int flags)
{
	if (!(flags & EXEC_FLAG_EXPLAIN_ONLY))
		begin_copy(modify, target);
}

static TupleTableSlot *
insert_row(EState *executor, ResultRelInfo *target, TupleTableSlot *slot, TupleTableSlot *plan_slot)
{
	MemoryContext caller = MemoryContextSwitchTo(GetPerTupleMemoryContext(executor));
	Datum values[METRIC_FIELD_COUNT] = {0};
	bool nulls[METRIC_FIELD_COUNT] = {[METRIC_AGENT] = true};
	const char *problem;

	slot_getallattrs(slot);
	memcpy(values, slot->tts_values, METRIC_COLUMN_COUNT * sizeof(Datum));
	memcpy(nulls, slot->tts_isnull, METRIC_COLUMN_COUNT * sizeof(bool));
	if (nulls[METRIC_WORKSPACE])
		values[METRIC_WORKSPACE] = CStringGetTextDatum("default");

	problem = metric_writer_add(target->ri_FdwState, values, nulls);
	if (problem != NULL)
		refuse_row(sandbox_metrics.name, problem);
	metric_writer_make_room(target->ri_FdwState);
	MemoryContextSwitchTo(caller);
	return slot;
}

static void
end_insert(EState *executor, ResultRelInfo *target)
{
	if (target->ri_FdwState != NULL)
		tell_of_past_retention(metric_writer_close(target->ri_FdwState));
}

PG_FUNCTION_INFO_V1(crabtel_metrics_handler);
Datum
crabtel_metrics_handler(PG_FUNCTION_ARGS)
{
	FdwRoutine *routine = makeNode(FdwRoutine);

	foreign_plan_install(routine);
	foreign_scan_install(routine);
	routine->BeginForeignModify = begin_insert;
	routine->BeginForeignInsert = begin_copy;
	routine->ExecForeignInsert = insert_row;
	routine->EndForeignModify = end_insert;
	routine->EndForeignInsert = end_insert;
	PG_RETURN_POINTER(routine);
}
