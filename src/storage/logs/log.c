/*
 * log.c
 *	  Append-only logs: one way in, for INSERT, COPY and ingest alike.
 *
 * Entries are stored in batches.  Between two, a writer holds nothing but memory,
 * so it may simply be dropped.  Callers have checked the workspace.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "access/table.h"
#include "funcapi.h"
#include "utils/guc.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "pg/access.h"
#include "pg/inserter.h"
#include "pg/subtransaction.h"
#include "storage/common/contention.h"
#include "storage/common/dirty_ranges.h"
#include "storage/common/retention.h"
#include "storage/logs/log.h"

/* Large, since each batch leaves a version of its sandboxes' rows that later ones must pass over.
 */
#define BATCH_ROWS 20000
#define BATCH_BYTES ((size_t) 8 * 1024 * 1024)

/* Fewer are not worth a subtransaction. */
#define MIN_TRIED_ROWS 50

struct LogWriter
{
	const Store *store;
	TupleDesc row_type; /* of the table */
	int column_count;	/* of the log */
	Retention *retention;
	int64 past_retention;
	const void *rules;

	MemoryContext batch_memory;
	int count;
	HeapTuple batch[BATCH_ROWS];
};

/* Check that a view or table has the log's columns, and return how many those are. */
int
log_check_columns(const Store *store, TupleDesc row_type)
{
	int count = 0;

	for (const JsonField *column = store->columns; column->key != NULL; column++, count++)
	{
		if (column_index(row_type, column->key, json_field_type(column)) != count)
			elog(ERROR, "column \"%s\" of %s is out of place", column->key, store->name);
	}
	if (column_index(row_type, "stored_at", TIMESTAMPTZOID) != count ||
		row_type->natts > LOG_MAX_COLUMNS)
		elog(ERROR, "column \"stored_at\" of %s is out of place", store->name);
	return count;
}

LogWriter *
log_open(const Store *store)
{
	LogWriter *writer = palloc(sizeof(LogWriter));
	Relation table = table_open(private_table(store->name, RowExclusiveLock), NoLock);

	writer->store = store;
	writer->row_type = CreateTupleDescCopy(RelationGetDescr(table));
	writer->column_count = log_check_columns(store, writer->row_type);
	writer->retention = retention_read(store->name);
	writer->past_retention = 0;
	writer->rules = store->log->read_rules ? store->log->read_rules() : NULL;
	writer->batch_memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel log", ALLOCSET_DEFAULT_SIZES);
	writer->count = 0;
	table_close(table, NoLock);
	return writer;
}

/* The times and workspaces of the batch, which storing it may free. */
static DirtyRanges
dirty_ranges_of_batch(const LogWriter *writer)
{
	DirtyRanges ranges = {0};

	for (int i = 0; i < writer->count; i++)
	{
		bool is_null;
		TimestampTz ts = DatumGetTimestampTz(
			heap_getattr(writer->batch[i], LOG_TS + 1, writer->row_type, &is_null));

		dirty_ranges_add(&ranges,
						 DatumGetTextPP(heap_getattr(writer->batch[i], LOG_WORKSPACE + 1,
													 writer->row_type, &is_null)),
						 ts, ts);
	}
	return ranges;
}

static void
insert_batch(void *arg)
{
	const LogWriter *writer = arg;
	Inserter *inserter = inserter_open(writer->store->name);

	for (int i = 0; i < writer->count; i++)
		inserter_add(inserter, writer->store->log->store_batch ? heap_copytuple(writer->batch[i])
															   : writer->batch[i]);
	inserter_close(inserter);
}

static bool
is_duplicate(int code)
{
	return code == ERRCODE_UNIQUE_VIOLATION || code == ERRCODE_LOCK_NOT_AVAILABLE ||
		   code == ERRCODE_T_R_DEADLOCK_DETECTED;
}

static void
insert_batch_briefly(void *writer)
{
	int level = NewGUCNestLevel();

	set_config_option("lock_timeout", BRIEF_LOCK_TIMEOUT, PGC_USERSET, PGC_S_SESSION,
					  GUC_ACTION_SAVE, true, 0, false);
	insert_batch(writer);
	AtEOXact_GUC(false, level);
}

/* Stores nothing, and returns false, if a row is there or on its way.  ON CONFLICT searches twice.
 */
static bool
insert_batch_if_new(LogWriter *writer)
{
	return subtransaction_try(insert_batch_briefly, writer, is_duplicate) == 0;
}

static void
hand_over_batch(const LogWriter *writer)
{
	ArrayBuildState *rows =
		initArrayResult(writer->row_type->tdtypeid, CurrentMemoryContext, false);
	Caller caller;

	for (int i = 0; i < writer->count; i++)
		array_append_value(rows, HeapTupleGetDatum(writer->batch[i]));

	caller = begin_as_owner();
	query_run(writer->store->log->store_batch, array_argument(rows));
	end_as_owner(caller);
}

static void
flush(LogWriter *writer)
{
	MemoryContext caller = MemoryContextSwitchTo(writer->batch_memory);
	DirtyRanges ranges = {0};

	if (writer->store->is_shipped && are_dirty_ranges_wanted())
		ranges = dirty_ranges_of_batch(writer);
	if (writer->store->log->store_batch == NULL)
		insert_batch(writer);
	else if (!writer->store->log->only_skips_known || writer->count < MIN_TRIED_ROWS ||
			 !insert_batch_if_new(writer))
		hand_over_batch(writer);
	dirty_ranges_store(&ranges, writer->store->name);
	MemoryContextSwitchTo(caller);
	MemoryContextReset(writer->batch_memory);
	writer->count = 0;
}

/* Returns why the entry is refused, or NULL.  It is left as it will be stored. */
const char *
log_append(LogWriter *writer, LogEntry *entry)
{
	const char *problem;
	MemoryContext caller;

	entry->rules = writer->rules;
	problem = entry_sanitize(writer->store, entry);
	if (problem != NULL)
		return problem;
	for (int i = writer->column_count; i < writer->row_type->natts; i++)
		entry->nulls[i] = true;
	entry_set(entry, writer->column_count, TimestampTzGetDatum(next_stored_at()));

	writer->past_retention +=
		DatumGetTimestampTz(entry->values[LOG_TS]) <
		retention_cutoff(writer->retention, DatumGetTextPP(entry->values[LOG_WORKSPACE]));

	caller = MemoryContextSwitchTo(writer->batch_memory);
	writer->batch[writer->count++] = heap_form_tuple(writer->row_type, entry->values, entry->nulls);
	MemoryContextSwitchTo(caller);

	if (writer->count == BATCH_ROWS ||
		MemoryContextMemAllocated(writer->batch_memory, false) >= BATCH_BYTES)
		flush(writer);
	return NULL;
}

/* Returns how many of the entries are past retention. */
int64
log_close(LogWriter *writer)
{
	if (writer->count > 0)
		flush(writer);
	MemoryContextDelete(writer->batch_memory);
	return writer->past_retention;
}
