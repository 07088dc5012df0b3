/*
 * chunks.c
 *	  The three tables behind sandbox_metrics, read and written an hour at a time.
 *
 * A window may have any number of chunks in each, and readers merge them.  So
 * writers only add rows, and wait neither for each other nor for rollup().
 * Nothing here checks privileges.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "pg/access.h"
#include "pg/row.h"
#include "storage/metrics/chunks.h"

typedef enum ChunkColumn
{
	CHUNK_HOUR,
	CHUNK_STORED_AT,
	CHUNK_WORKSPACE,
	CHUNK_SANDBOX,
	CHUNK_SUMMARY,
	CHUNK_BLOCK,
	CHUNK_COLUMN_COUNT,
} ChunkColumn;

/* Both indexes of a table give the windows of a filter by workspace, hour and sandbox. */
typedef struct TierScan
{
	Relation table;
	Relation index;
	SysScanDesc scan;
	HeapTuple tuple; /* the next one, or NULL */
	Window key;		 /* of that; it points into the page */
	Datum values[CHUNK_COLUMN_COUNT];
	bool nulls[CHUNK_COLUMN_COUNT];
	TupleTableSlot *fetched;
} TierScan;

struct WindowScan
{
	MemoryContext memory;
	Snapshot snapshot;
	TierScan tiers[TIER_COUNT];
};

static const char *const tier_tables[] = {
	[TIER_HOT] = "hot_metrics", [TIER_PACKED] = "packed_metrics", [TIER_SEALED] = "sealed_metrics"};

static void
check_columns(Relation table)
{
	static const Oid types[] = {TIMESTAMPTZOID, TIMESTAMPTZOID, TEXTOID,
								TEXTOID,		BYTEAOID,		BYTEAOID};

	check_column_types(table, types, lengthof(types));
}

WindowScan *
windows_open(Snapshot snapshot)
{
	WindowScan *scan = palloc0(sizeof(WindowScan));

	scan->memory = CurrentMemoryContext;
	scan->snapshot = snapshot;
	for (Tier tier = 0; tier < TIER_COUNT; tier++)
	{
		Relation table = table_open(private_table(tier_tables[tier], AccessShareLock), NoLock);

		check_columns(table);
		scan->tiers[tier] = (TierScan){.table = table, .fetched = table_slot_create(table, NULL)};
	}
	return scan;
}

static void
advance(TierScan *tier, ScanDirection direction)
{
	CHECK_FOR_INTERRUPTS();
	tier->tuple = systable_getnext_ordered(tier->scan, direction);
	if (tier->tuple == NULL)
		return;

	heap_deform_tuple(tier->tuple, RelationGetDescr(tier->table), tier->values, tier->nulls);
	if (memchr(tier->nulls, true, CHUNK_SUMMARY) != NULL)
		elog(ERROR, "a row of %s has no key", RelationGetRelationName(tier->table));
	tier->key = (Window){.workspace = DatumGetTextPP(tier->values[CHUNK_WORKSPACE]),
						 .sandbox = DatumGetTextPP(tier->values[CHUNK_SANDBOX]),
						 .hour = DatumGetTimestampTz(tier->values[CHUNK_HOUR])};
}

static void
end_index_scan(TierScan *tier)
{
	if (tier->scan == NULL)
		return;
	systable_endscan_ordered(tier->scan);
	index_close(tier->index, NoLock);
	tier->scan = NULL;
}

static void
begin_index_scan(TierScan *tier, WindowFilter filter, Snapshot snapshot)
{
	char name[NAMEDATALEN];
	ScanKeyData keys[4];
	int count = 0;

	if (filter.sandbox != NULL)
		ScanKeyInit(&keys[count++], CHUNK_SANDBOX + 1, BTEqualStrategyNumber, F_TEXTEQ,
					PointerGetDatum(filter.sandbox));
	if (filter.workspace != NULL)
		ScanKeyInit(&keys[count++], CHUNK_WORKSPACE + 1, BTEqualStrategyNumber, F_TEXTEQ,
					PointerGetDatum(filter.workspace));
	ScanKeyInit(&keys[count++], CHUNK_HOUR + 1, BTGreaterEqualStrategyNumber, F_TIMESTAMP_GE,
				TimestampTzGetDatum(filter.first_hour));
	ScanKeyInit(&keys[count++], CHUNK_HOUR + 1, BTLessEqualStrategyNumber, F_TIMESTAMP_LE,
				TimestampTzGetDatum(filter.last_hour));

	snprintf(name, sizeof(name), "%s_by_%s", RelationGetRelationName(tier->table),
			 filter.sandbox ? "sandbox" : "workspace");
	tier->index = index_open(private_table(name, AccessShareLock), NoLock);
	tier->scan = systable_beginscan_ordered(tier->table, tier->index, snapshot, count, keys);
}

static void
restart(WindowScan *scan, WindowFilter filter, ScanDirection direction)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->memory);

	for (TierScan *tier = scan->tiers; tier < scan->tiers + TIER_COUNT; tier++)
	{
		end_index_scan(tier);
		begin_index_scan(tier, filter, scan->snapshot);
		advance(tier, direction);
	}
	MemoryContextSwitchTo(caller);
}

/* Start, or start again.  The filter's ids must last as long as it is in use. */
void
windows_seek(WindowScan *scan, WindowFilter filter)
{
	restart(scan, filter, ForwardScanDirection);
}

/* The hour of one sandbox's last window, if it has any.  Seek again before reading on. */
bool
windows_last_hour(WindowScan *scan, WindowFilter filter, TimestampTz *hour)
{
	*hour = DT_NOBEGIN;
	restart(scan, filter, BackwardScanDirection);
	for (const TierScan *tier = scan->tiers; tier < scan->tiers + TIER_COUNT; tier++)
	{
		if (tier->tuple != NULL)
			*hour = Max(*hour, tier->key.hour);
	}
	return *hour != DT_NOBEGIN;
}

static text *
copy_id(const text *id)
{
	return memcpy(palloc(VARSIZE_ANY(id)), id, VARSIZE_ANY(id));
}

static Chunk *
take_chunk(WindowScan *scan, Tier which)
{
	TierScan *tier = &scan->tiers[which];
	Chunk *chunk = palloc(sizeof(Chunk));
	MemoryContext caller;

	*chunk = (Chunk){
		.tier = which,
		.tid = tier->tuple->t_self,
		.stored_at = DatumGetTimestampTz(tier->values[CHUNK_STORED_AT]),
		.summary =
			tier->nulls[CHUNK_SUMMARY] ? NULL : DatumGetByteaPCopy(tier->values[CHUNK_SUMMARY]),
	};

	caller = MemoryContextSwitchTo(scan->memory);
	advance(tier, ForwardScanDirection);
	MemoryContextSwitchTo(caller);
	return chunk;
}

/* The window is made in the current memory context.  No block is read yet. */
bool
windows_next(WindowScan *scan, Window *window)
{
	const Window *first = NULL;

	for (const TierScan *tier = scan->tiers; tier < scan->tiers + TIER_COUNT; tier++)
	{
		if (tier->tuple != NULL && (first == NULL || compare_windows(&tier->key, first) < 0))
			first = &tier->key;
	}
	if (first == NULL)
		return false;

	*window = (Window){copy_id(first->workspace), copy_id(first->sandbox), first->hour, NIL};
	for (Tier tier = 0; tier < TIER_COUNT; tier++)
	{
		while (scan->tiers[tier].tuple != NULL &&
			   compare_windows(&scan->tiers[tier].key, window) == 0)
			window->chunks = lappend(window->chunks, take_chunk(scan, tier));
	}
	return true;
}

/* A copy of a chunk's block, or NULL if it has none. */
bytea *
windows_fetch_block(WindowScan *scan, const Chunk *chunk)
{
	TierScan *tier = &scan->tiers[chunk->tier];
	ItemPointerData tid = chunk->tid;
	bool is_null = true;
	Datum block = 0;

	if (table_tuple_fetch_row_version(tier->table, &tid, scan->snapshot, tier->fetched))
		block = slot_getattr(tier->fetched, CHUNK_BLOCK + 1, &is_null);
	return is_null ? NULL : DatumGetByteaPCopy(block);
}

void
windows_close(WindowScan *scan)
{
	for (TierScan *tier = scan->tiers; tier < scan->tiers + TIER_COUNT; tier++)
	{
		end_index_scan(tier);
		ExecDropSingleTupleTableSlot(tier->fetched);
		table_close(tier->table, NoLock);
	}
}

static Inserter *
inserter_for(ChunkWriter *writer, Tier tier)
{
	if (writer->inserters[tier] == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(writer->memory);

		writer->inserters[tier] = inserter_open(tier_tables[tier]);
		check_columns(inserter_table(writer->inserters[tier]));
		MemoryContextSwitchTo(caller);
	}
	return writer->inserters[tier];
}

static void
add_chunk(ChunkWriter *writer, Tier tier, const Window *window, TimestampTz stored_at,
		  const Summary *summary, const bytea *block)
{
	Datum values[] = {
		[CHUNK_HOUR] = TimestampTzGetDatum(window->hour),
		[CHUNK_STORED_AT] = TimestampTzGetDatum(stored_at),
		[CHUNK_WORKSPACE] = PointerGetDatum(window->workspace),
		[CHUNK_SANDBOX] = PointerGetDatum(window->sandbox),
		[CHUNK_SUMMARY] = PointerGetDatum(summary ? summary_pack(summary) : NULL),
		[CHUNK_BLOCK] = PointerGetDatum(block),
	};
	bool nulls[] = {[CHUNK_SUMMARY] = summary == NULL, [CHUNK_BLOCK] = block == NULL};
	Inserter *inserter = inserter_for(writer, tier);
	MemoryContext caller = MemoryContextSwitchTo(writer->memory);

	inserter_add(inserter,
				 heap_form_tuple(RelationGetDescr(inserter_table(inserter)), values, nulls));
	MemoryContextSwitchTo(caller);
}

/* Store settled points of a window. */
void
chunk_add_block(ChunkWriter *writer, Tier tier, const Window *window, TimestampTz stored_at,
				const Point *points, int count)
{
	Summary summary;

	if (tier == TIER_PACKED)
		summarize(points, count, &summary);
	add_chunk(writer, tier, window, stored_at, tier == TIER_PACKED ? &summary : NULL,
			  block_pack(points, count, METRIC_SHAPE));
}

void
chunk_add_sealed(ChunkWriter *writer, const Window *window, const Summary *summary)
{
	add_chunk(writer, TIER_SEALED, window, GetCurrentTimestamp(), summary, NULL);
}

/* Only a snapshot from before another packer's turn can see a chunk that is gone. */
void
chunk_delete(ChunkWriter *writer, const Chunk *chunk, Snapshot snapshot)
{
	Relation table = inserter_table(inserter_for(writer, chunk->tier));
	ItemPointerData tid = chunk->tid;
	TM_FailureData failure;

	if (table_tuple_delete(table, &tid, GetCurrentCommandId(true), snapshot, InvalidSnapshot, true,
						   &failure, false) != TM_Ok)
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("could not serialize access due to concurrent maintenance"),
				errhint("Call rollup() and expire() outside a transaction block."));
}

void
chunk_writer_close(ChunkWriter *writer)
{
	for (Tier tier = 0; tier < TIER_COUNT; tier++)
	{
		if (writer->inserters[tier] != NULL)
			inserter_close(writer->inserters[tier]);
	}
}
