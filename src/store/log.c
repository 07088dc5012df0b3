/*
 * log.c
 *	  Append-only logs: one way in, for INSERT, COPY and ingest alike.
 *
 * A log's public name is a view, since COPY into a table is refused under
 * row-level security.  Rows go into the table as COPY puts them there, many to a
 * page at a time.  Callers have checked the workspace.
 */
#include "postgres.h"

#include "access/heapam.h"
#include "access/table.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "decode/timestamp.h"
#include "store/access.h"
#include "store/log.h"
#include "store/row.h"

#define BUFFERED_ROWS 250

struct LogWriter
{
	const Log *log;
	MemoryContext memory;
	int column_count;
	Relation table;
	EState *executor;
	ResultRelInfo *target;
	int buffered;
	TupleTableSlot *slots[BUFFERED_ROWS];
};

void
entry_clear(LogEntry *entry)
{
	memset(entry->nulls, true, sizeof(entry->nulls));
}

void
entry_set(LogEntry *entry, int column, Datum value)
{
	entry->values[column] = value;
	entry->nulls[column] = false;
}

/* Cut a text column between two characters.  An empty one becomes NULL. */
void
entry_cut_text(LogEntry *entry, int column, int max_bytes)
{
	text *content;
	int length;

	if (entry->nulls[column])
		return;

	content = DatumGetTextPP(entry->values[column]);
	length = (int) VARSIZE_ANY_EXHDR(content);
	if (length > max_bytes)
		content = cstring_to_text_with_len(VARDATA_ANY(content),
										   pg_mbcliplen(VARDATA_ANY(content), length, max_bytes));
	entry->values[column] = PointerGetDatum(content);
	entry->nulls[column] = length == 0;
}

/* Check that a view or table has the log's columns, and return how many those are. */
static int
check_columns(const Log *log, TupleDesc row_type)
{
	int count = 0;

	for (const JsonField *column = log->columns; column->key != NULL; column++, count++)
	{
		if (column_index(row_type, column->key, json_field_type(column)) != count)
			elog(ERROR, "column \"%s\" of %s is out of place", column->key, log->name);
	}
	if (column_index(row_type, "stored_at", TIMESTAMPTZOID) != count)
		elog(ERROR, "column \"stored_at\" of %s is out of place", log->name);
	return count;
}

LogWriter *
log_open(const Log *log)
{
	LogWriter *writer = palloc0(sizeof(LogWriter));

	writer->log = log;
	writer->memory = CurrentMemoryContext;
	writer->table = table_open(private_table(log->name, RowExclusiveLock), NoLock);
	writer->column_count = check_columns(log, RelationGetDescr(writer->table));
	writer->executor = CreateExecutorState();
	writer->target = makeNode(ResultRelInfo);
	InitResultRelInfo(writer->target, writer->table, 0, NULL, 0);
	ExecOpenIndices(writer->target, false);
	return writer;
}

static void
flush(LogWriter *writer)
{
	table_multi_insert(writer->table, writer->slots, writer->buffered, GetCurrentCommandId(true), 0,
					   NULL);
	for (int i = 0; i < writer->buffered; i++)
	{
		ResetPerTupleExprContext(writer->executor);
#if PG_VERSION_NUM >= 160000
		ExecInsertIndexTuples(writer->target, writer->slots[i], writer->executor, false, false,
							  NULL, NIL, false);
#else
		ExecInsertIndexTuples(writer->target, writer->slots[i], writer->executor, false, false,
							  NULL, NIL);
#endif
		ExecClearTuple(writer->slots[i]);
	}
	writer->buffered = 0;
}

/* Never the same twice in a process, so that it orders events of the same second. */
static TimestampTz
next_stored_at(void)
{
	static TimestampTz latest;
	TimestampTz now = GetCurrentTimestamp();

	latest = Max(latest + 1, now);
	return latest;
}

static const char *
sanitize(const Log *log, LogEntry *entry)
{
	if (entry->nulls[LOG_TS])
		entry_set(entry, LOG_TS, TimestampTzGetDatum(GetCurrentTransactionStartTimestamp()));
	if (!timestamp_is_writable(DatumGetTimestampTz(entry->values[LOG_TS])))
		return "\"ts\" is not a time between the years 1 and 9999";
	return log->sanitize(entry);
}

/* Returns why the entry is refused, or NULL.  It is copied. */
const char *
log_append(LogWriter *writer, LogEntry *entry)
{
	const char *problem = sanitize(writer->log, entry);
	TupleTableSlot *slot;
	MemoryContext caller;

	if (problem != NULL)
		return problem;
	entry_set(entry, writer->column_count, TimestampTzGetDatum(next_stored_at()));

	caller = MemoryContextSwitchTo(writer->memory);
	if (writer->slots[writer->buffered] == NULL)
		writer->slots[writer->buffered] =
			table_slot_create(writer->table, &writer->executor->es_tupleTable);
	slot = writer->slots[writer->buffered++];

	ExecStoreAllNullTuple(slot);
	memcpy(slot->tts_values, entry->values, (writer->column_count + 1) * sizeof(Datum));
	memcpy(slot->tts_isnull, entry->nulls, (writer->column_count + 1) * sizeof(bool));
	ExecMaterializeSlot(slot);

	if (writer->buffered == BUFFERED_ROWS)
		flush(writer);
	MemoryContextSwitchTo(caller);
	return NULL;
}

void
log_close(LogWriter *writer)
{
	if (writer->buffered > 0)
		flush(writer);
	ExecCloseIndices(writer->target);
	ExecResetTupleTable(writer->executor->es_tupleTable, false);
	FreeExecutorState(writer->executor);
	table_close(writer->table, NoLock);
}

/* The body of a log's INSTEAD OF INSERT trigger. */
Datum
log_insert_trigger(const Log *log, FunctionCallInfo fcinfo)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;
	Row row;
	int count;
	LogEntry entry;
	LogWriter *writer;
	const char *problem;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_INSTEAD(trigger->tg_event) ||
		!TRIGGER_FIRED_BY_INSERT(trigger->tg_event))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be fired instead of INSERT"));

	row = trigger_row(trigger);
	count = check_columns(log, row.type) + 1;
	memcpy(entry.values, row.values, count * sizeof(Datum));
	memcpy(entry.nulls, row.nulls, count * sizeof(bool));

	if (entry.nulls[LOG_WORKSPACE])
		entry_set(&entry, LOG_WORKSPACE, CStringGetTextDatum("default"));
	check_workspace(GetUserId(), TextDatumGetCString(entry.values[LOG_WORKSPACE]));

	writer = log_open(log);
	problem = log_append(writer, &entry);
	if (problem != NULL)
		ereport(ERROR, errcode(ERRCODE_CHECK_VIOLATION),
				errmsg("new row for %s is refused: %s", log->name, problem));
	log_close(writer);

	/* RETURNING shows what was stored. */
	memcpy(row.values, entry.values, count * sizeof(Datum));
	memcpy(row.nulls, entry.nulls, count * sizeof(bool));
	return PointerGetDatum(row_to_tuple(&row));
}
