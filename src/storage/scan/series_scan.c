/*
 * series_scan.c
 *	  metric_samples as a foreign table, read one source's hour at a time.
 */
#include "postgres.h"

#if PG_VERSION_NUM >= 180000
#include "commands/explain_format.h"
#include "commands/explain_state.h"
#else
#include "commands/explain.h"
#endif
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "base/versions.h"
#include "storage/scan/foreign_table.h"
#include "storage/series/reader.h"

typedef enum SampleColumn
{
	SAMPLE_TS,
	SAMPLE_WORKSPACE,
	SAMPLE_SOURCE,
	SAMPLE_NAME,
	SAMPLE_LABELS,
	SAMPLE_VALUE,
	SAMPLE_COLUMN_COUNT,
} SampleColumn;

typedef struct SeriesScan
{
	List *bound_values;
	int64 rows_read;

	MemoryContext pass_memory; /* until the scan starts again */
	bool has_started;
	SeriesFilter filter;
	List *hours;
	int next_hour;

	MemoryContext hour_memory;
	List *series;
	int next_series;

	MemoryContext series_memory;
	const Series *current;
	int next_sample;
	Datum values[SAMPLE_COLUMN_COUNT];
} SeriesScan;

static void
begin_scan(ForeignScanState *node, int flags)
{
	static const Oid types[] = {TIMESTAMPTZOID, TEXTOID, TEXTOID, TEXTOID, JSONBOID, FLOAT8OID};
	SeriesScan *scan = palloc0(sizeof(SeriesScan));

	check_column_types(node->ss.ss_currentRelation, types, lengthof(types));
	node->fdw_state = scan;
	scan->bound_values = bounds_prepare(node);
	scan->pass_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel scan", ALLOCSET_SMALL_SIZES);
	scan->hour_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel hour", ALLOCSET_SMALL_SIZES);
	scan->series_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel labels", ALLOCSET_DEFAULT_SIZES);
}

static void
start_pass(ForeignScanState *node, SeriesScan *scan)
{
	Bounds bounds;
	ListCell *cell;

	MemoryContextSwitchTo(scan->pass_memory);
	bounds = bounds_evaluate(node, scan->bound_values);
	scan->has_started = true;
	scan->next_hour = 0;
	scan->filter = (SeriesFilter){
		.workspace = bounds.workspace ? text_to_cstring(bounds.workspace) : NULL,
		.source = bounds.source ? text_to_cstring(bounds.source) : NULL,
		.from = bounds.from,
		.through = bounds.through,
	};
	foreach(cell, bounds.keys)
	{
		if (lfirst(cell) != NULL)
			scan->filter.names = lappend(scan->filter.names, text_to_cstring(lfirst(cell)));
	}
	scan->hours = bounds.keys != NIL ? series_hours(&scan->filter) : NIL;
}

static void
read_hour(SeriesScan *scan, const SourceHour *key)
{
	SeriesSet *set;

	MemoryContextReset(scan->hour_memory);
	MemoryContextSwitchTo(scan->hour_memory);
	set = series_set_create(scan->filter);
	scan->rows_read += series_load(key, set);
	scan->series = series_set_settle(set);
	scan->next_series = 0;
	scan->values[SAMPLE_WORKSPACE] = CStringGetTextDatum(key->workspace);
	scan->values[SAMPLE_SOURCE] = CStringGetTextDatum(key->source);
}

/* Leaves "current" NULL at the end. */
static void
next_series(ForeignScanState *node, SeriesScan *scan)
{
	MemoryContext caller = CurrentMemoryContext;

	PushActiveSnapshot(node->ss.ps.state->es_snapshot);
	if (!scan->has_started)
		start_pass(node, scan);
	while (scan->next_series == list_length(scan->series) &&
		   scan->next_hour < list_length(scan->hours))
		read_hour(scan, list_nth(scan->hours, scan->next_hour++));
	PopActiveSnapshot();

	scan->current = NULL;
	scan->next_sample = 0;
	if (scan->next_series < list_length(scan->series))
	{
		MemoryContextReset(scan->series_memory);
		MemoryContextSwitchTo(scan->series_memory);
		scan->current = list_nth(scan->series, scan->next_series++);
		scan->values[SAMPLE_NAME] = CStringGetTextDatum(series_name(scan->current));
		scan->values[SAMPLE_LABELS] = JsonbPGetDatum(series_labels(scan->current));
	}
	MemoryContextSwitchTo(caller);
}

static TupleTableSlot *
next_row(ForeignScanState *node)
{
	SeriesScan *scan = node->fdw_state;
	TupleTableSlot *slot = ExecClearTuple(node->ss.ss_ScanTupleSlot);
	TimedValue sample;

	if (scan->current == NULL || scan->next_sample == scan->current->count)
		next_series(node, scan);
	if (scan->current == NULL)
		return slot;

	sample = scan->current->samples[scan->next_sample++];
	scan->values[SAMPLE_TS] = TimestampTzGetDatum(sample.ts);
	scan->values[SAMPLE_VALUE] = Float8GetDatum(sample.value);
	memcpy(slot->tts_values, scan->values, sizeof(scan->values));
	memset(slot->tts_isnull, false, SAMPLE_COLUMN_COUNT * sizeof(bool));
	return ExecStoreVirtualTuple(slot);
}

static void
rescan(ForeignScanState *node)
{
	SeriesScan *scan = node->fdw_state;

	MemoryContextReset(scan->pass_memory);
	scan->has_started = false;
	scan->series = NIL;
	scan->next_series = 0;
	scan->current = NULL;
}

/* All is in the query's memory. */
static void
end_scan(ForeignScanState *node)
{
}

static void
explain_scan(ForeignScanState *node, ExplainState *explain)
{
	if (explain->analyze)
		ExplainPropertyInteger("Blocks Read", NULL, ((SeriesScan *) node->fdw_state)->rows_read,
							   explain);
}

PG_FUNCTION_INFO_V1(crabtel_series_handler);
Datum
crabtel_series_handler(PG_FUNCTION_ARGS)
{
	FdwRoutine *routine = makeNode(FdwRoutine);

	foreign_plan_install(routine);
	routine->BeginForeignScan = begin_scan;
	routine->IterateForeignScan = next_row;
	routine->ReScanForeignScan = rescan;
	routine->EndForeignScan = end_scan;
	routine->ExplainForeignScan = explain_scan;
	PG_RETURN_POINTER(routine);
}
