/*
 * chunks.c
 *	  The three tables behind sandbox_metrics, read and written an hour at a time.
 *
 * A window may have any number of pieces in each, and readers merge them.  So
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

typedef enum PieceColumn
{
	PIECE_HOUR,
	PIECE_STORED_AT,
	PIECE_WORKSPACE,
	PIECE_SANDBOX,
	PIECE_SUMMARY,
	PIECE_BLOCK,
	PIECE_COLUMN_COUNT,
} PieceColumn;

/* Both indexes of a table give the windows of a filter by workspace, hour and sandbox. */
typedef struct TierScan
{
	Relation table;
	Relation index;
	SysScanDesc scan;
	HeapTuple tuple; /* the next one, or NULL */
	Window key;		 /* of that; it points into the page */
	Datum values[PIECE_COLUMN_COUNT];
	bool nulls[PIECE_COLUMN_COUNT];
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
advance(TierScan *tier)
{
	CHECK_FOR_INTERRUPTS();
	tier->tuple = systable_getnext_ordered(tier->scan, ForwardScanDirection);
	if (tier->tuple == NULL)
		return;

	heap_deform_tuple(tier->tuple, RelationGetDescr(tier->table), tier->values, tier->nulls);
	if (memchr(tier->nulls, true, PIECE_SUMMARY) != NULL)
		elog(ERROR, "a row of %s has no key", RelationGetRelationName(tier->table));
	tier->key = (Window){.workspace = DatumGetTextPP(tier->values[PIECE_WORKSPACE]),
						 .sandbox = DatumGetTextPP(tier->values[PIECE_SANDBOX]),
						 .hour = DatumGetTimestampTz(tier->values[PIECE_HOUR])};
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
		ScanKeyInit(&keys[count++], PIECE_SANDBOX + 1, BTEqualStrategyNumber, F_TEXTEQ,
					PointerGetDatum(filter.sandbox));
	if (filter.workspace != NULL)
		ScanKeyInit(&keys[count++], PIECE_WORKSPACE + 1, BTEqualStrategyNumber, F_TEXTEQ,
					PointerGetDatum(filter.workspace));
	ScanKeyInit(&keys[count++], PIECE_HOUR + 1, BTGreaterEqualStrategyNumber, F_TIMESTAMP_GE,
				TimestampTzGetDatum(filter.first_hour));
	ScanKeyInit(&keys[count++], PIECE_HOUR + 1, BTLessEqualStrategyNumber, F_TIMESTAMP_LE,
				TimestampTzGetDatum(filter.last_hour));

	snprintf(name, sizeof(name), "%s_by_%s", RelationGetRelationName(tier->table),
			 filter.sandbox ? "sandbox" : "workspace");
	tier->index = index_open(private_table(name, AccessShareLock), NoLock);
	tier->scan = systable_beginscan_ordered(tier->table, tier->index, snapshot, count, keys);
}

/* Start, or start again.  The filter's ids must last as long as it is in use. */
void
windows_seek(WindowScan *scan, WindowFilter filter)
{
	MemoryContext caller = MemoryContextSwitchTo(scan->memory);

	for (TierScan *tier = scan->tiers; tier < scan->tiers + TIER_COUNT; tier++)
	{
		end_index_scan(tier);
		begin_index_scan(tier, filter, scan->snapshot);
		advance(tier);
	}
	MemoryContextSwitchTo(caller);
}

static text *
copy_id(const text *id)
{
	return memcpy(palloc(VARSIZE_ANY(id)), id, VARSIZE_ANY(id));
}

static Piece *
take_piece(WindowScan *scan, Tier which)
{
	TierScan *tier = &scan->tiers[which];
	Piece *piece = palloc(sizeof(Piece));
	MemoryContext caller;

	*piece = (Piece){
		.tier = which,
		.tid = tier->tuple->t_self,
		.stored_at = DatumGetTimestampTz(tier->values[PIECE_STORED_AT]),
		.summary =
			tier->nulls[PIECE_SUMMARY] ? NULL : DatumGetByteaPCopy(tier->values[PIECE_SUMMARY]),
	};

	caller = MemoryContextSwitchTo(scan->memory);
	advance(tier);
	MemoryContextSwitchTo(caller);
	return piece;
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
			window->pieces = lappend(window->pieces, take_piece(scan, tier));
	}
	return true;
}

/* A copy of a piece's block, or NULL if it has none. */
bytea *
windows_fetch_block(WindowScan *scan, const Piece *piece)
{
	TierScan *tier = &scan->tiers[piece->tier];
	ItemPointerData tid = piece->tid;
	bool is_null = true;
	Datum block = 0;

	if (table_tuple_fetch_row_version(tier->table, &tid, scan->snapshot, tier->fetched))
		block = slot_getattr(tier->fetched, PIECE_BLOCK + 1, &is_null);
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
inserter_for(PieceWriter *writer, Tier tier)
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
add_piece(PieceWriter *writer, Tier tier, const Window *window, TimestampTz stored_at,
		  const Summary *summary, const bytea *block)
{
	Datum values[] = {
		[PIECE_HOUR] = TimestampTzGetDatum(window->hour),
		[PIECE_STORED_AT] = TimestampTzGetDatum(stored_at),
		[PIECE_WORKSPACE] = PointerGetDatum(window->workspace),
		[PIECE_SANDBOX] = PointerGetDatum(window->sandbox),
		[PIECE_SUMMARY] = PointerGetDatum(summary ? summary_pack(summary) : NULL),
		[PIECE_BLOCK] = PointerGetDatum(block),
	};
	bool nulls[] = {[PIECE_SUMMARY] = summary == NULL, [PIECE_BLOCK] = block == NULL};
	Inserter *inserter = inserter_for(writer, tier);
	MemoryContext caller = MemoryContextSwitchTo(writer->memory);

	inserter_add(inserter,
				 heap_form_tuple(RelationGetDescr(inserter_table(inserter)), values, nulls));
	MemoryContextSwitchTo(caller);
}

/* Store settled points of a window. */
void
piece_add_block(PieceWriter *writer, Tier tier, const Window *window, TimestampTz stored_at,
				const Point *points, int count)
{
	Summary summary;

	if (tier == TIER_PACKED)
		summarize(points, count, &summary);
	add_piece(writer, tier, window, stored_at, tier == TIER_PACKED ? &summary : NULL,
			  block_pack(points, count, METRIC_SHAPE));
}

void
piece_add_sealed(PieceWriter *writer, const Window *window, const Summary *summary)
{
	add_piece(writer, TIER_SEALED, window, GetCurrentTimestamp(), summary, NULL);
}

/* Only a snapshot from before another packer's turn can see a piece that is gone. */
void
piece_delete(PieceWriter *writer, const Piece *piece, Snapshot snapshot)
{
	Relation table = inserter_table(inserter_for(writer, piece->tier));
	ItemPointerData tid = piece->tid;
	TM_FailureData failure;

	if (table_tuple_delete(table, &tid, GetCurrentCommandId(true), snapshot, InvalidSnapshot, true,
						   &failure, false) != TM_Ok)
		ereport(ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
				errmsg("could not serialize access due to concurrent maintenance"),
				errhint("Call rollup() and expire() outside a transaction block."));
}

void
piece_writer_close(PieceWriter *writer)
{
	for (Tier tier = 0; tier < TIER_COUNT; tier++)
	{
		if (writer->inserters[tier] != NULL)
			inserter_close(writer->inserters[tier]);
	}
}
