/*
 * ring.c
 *	  Triggers that keep a table of samples as one ring per owner.
 *
 * A ring table's primary key is (owner, captured_at), and its triggers name the
 * table of owners.  A writer locks the owner's row, and trims before its
 * statement ends.  Writers of one ring thus commit one after another, and no
 * snapshot sees more than crabtel.ring_size rows.
 *
 * These triggers also stand in for a foreign key, which a parallel restore would
 * violate: it loads an extension's tables in any order.
 *
 * Like foreign-key checks, we read with the latest snapshot, so this holds at
 * any isolation level.  (Only a writer whose own snapshot is older than the whole
 * ring sees its new rows on top of the old ring.)  We use the access methods
 * directly because this runs for every sample, and it must not depend on what
 * the writer may read.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/table.h"
#include "access/tableam.h"
#include "access/visibilitymap.h"
#include "access/xact.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "miscadmin.h"
#include "storage/bufmgr.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "base/id_table.h"
#include "base/settings.h"
#include "base/versions.h"
#include "pg/row.h"
#include "pg/session.h"

/* A scan of the rows whose primary key starts with given values, highest key first. */
typedef struct KeyScan
{
	Relation table;
	Relation index;
	Snapshot snapshot;
	IndexScanDesc scan;
	TupleTableSlot *slot;
} KeyScan;

/* Scan one owner's rows; with "instant", only the one captured then. */
static KeyScan
key_scan_begin(Relation table, Datum owner, const Datum *instant)
{
	Oid index_id = primary_key_of(table);
	int key_count = instant ? 2 : 1;
	ScanKeyData keys[2];
	KeyScan scan = {.table = table};

	if (!OidIsValid(index_id) || get_atttype(index_id, 1) != TEXTOID ||
		(instant && get_atttype(index_id, 2) != TIMESTAMPTZOID))
		elog(ERROR, "table \"%s\" has lost its primary key", RelationGetRelationName(table));

	/* See what our own statement has written so far. */
	CommandCounterIncrement();
	scan.snapshot = RegisterSnapshot(GetLatestSnapshot());
	scan.index = index_open(index_id, AccessShareLock);
	scan.slot = table_slot_create(table, NULL);
#if PG_VERSION_NUM >= 180000
	scan.scan = index_beginscan(table, scan.index, scan.snapshot, NULL, key_count, 0);
#else
	scan.scan = index_beginscan(table, scan.index, scan.snapshot, key_count, 0);
#endif

	/* This keeps the index page pinned, without which VACUUM could mislead key_scan_skip(). */
	scan.scan->xs_want_itup = true;

	ScanKeyEntryInitialize(&keys[0], 0, 1, BTEqualStrategyNumber, InvalidOid,
						   scan.index->rd_indcollation[0], F_TEXTEQ, owner);
	if (instant)
		ScanKeyInit(&keys[1], 2, BTEqualStrategyNumber, F_TIMESTAMPTZ_EQ, *instant);
	index_rescan(scan.scan, keys, key_count, NULL, 0);
	return scan;
}

static bool
key_scan_next(KeyScan *scan)
{
	CHECK_FOR_INTERRUPTS();
	return index_getnext_slot(scan->scan, BackwardScanDirection, scan->slot);
}

/* Pass over some rows, as an index-only scan would.  Returns false if there were fewer. */
static bool
key_scan_skip(KeyScan *scan, int count)
{
	Buffer map = InvalidBuffer;
	ItemPointer row;

	while (count > 0 && (row = index_getnext_tid(scan->scan, BackwardScanDirection)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		if (VM_ALL_VISIBLE(scan->table, ItemPointerGetBlockNumber(row), &map) ||
			index_fetch_heap(scan->scan, scan->slot))
			count--;
	}
	if (BufferIsValid(map))
		ReleaseBuffer(map);
	return count == 0;
}

static void
key_scan_end(KeyScan *scan)
{
	index_endscan(scan->scan);
	ExecDropSingleTupleTableSlot(scan->slot);
	index_close(scan->index, NoLock);
	UnregisterSnapshot(scan->snapshot);
}

/* A row that someone else deleted first is just as gone, so the result does not matter. */
static void
delete_current_row(KeyScan *scan)
{
	TM_FailureData failure;

	table_tuple_delete(scan->table, &scan->slot->tts_tid, GetCurrentCommandId(true), scan->snapshot,
					   InvalidSnapshot, true, &failure, false);
}

/* The table that a trigger's one argument names, in the trigger's own schema. */
static Relation
open_other_table(const TriggerData *trigger, LOCKMODE lock)
{
	const Trigger *definition = trigger->tg_trigger;
	Oid table = InvalidOid;

	if (definition->tgnargs == 1)
		table =
			get_relname_relid(definition->tgargs[0], RelationGetNamespace(trigger->tg_relation));
	if (!OidIsValid(table))
		elog(ERROR, "trigger \"%s\" must name a table", definition->tgname);
	return table_open(table, lock);
}

static void
lock_owner(const TriggerData *trigger, Datum owner)
{
	Relation owners = open_other_table(trigger, RowShareLock);
	KeyScan scan = key_scan_begin(owners, owner, NULL);
	bool exists = key_scan_next(&scan);

	if (exists)
	{
		ItemPointerData row = scan.slot->tts_tid;
		TM_FailureData failure;

		exists = table_tuple_lock(owners, &row, scan.snapshot, scan.slot, GetCurrentCommandId(true),
								  LockTupleNoKeyExclusive, LockWaitBlock,
								  TUPLE_LOCK_FLAG_FIND_LAST_VERSION, &failure) == TM_Ok;
	}
	if (!exists && !session_is_restoring())
		ereport(ERROR, errcode(ERRCODE_FOREIGN_KEY_VIOLATION),
				errmsg("cannot store a sample: \"%s\" is not in crabtel.%s",
					   TextDatumGetCString(owner), RelationGetRelationName(owners)));
	key_scan_end(&scan);
	table_close(owners, NoLock);
}

/* Delete all that a scan finds after its first "keep" rows. */
static void
delete_beyond(Relation ring, Datum owner, const Datum *instant, int keep)
{
	KeyScan scan = key_scan_begin(ring, owner, instant);

	if (key_scan_skip(&scan, keep))
	{
		while (key_scan_next(&scan))
			delete_current_row(&scan);
	}
	key_scan_end(&scan);
}

/* Trigger: wait for the ring's other writers; a new sample replaces one of the same instant. */
PG_FUNCTION_INFO_V1(crabtel_enter_ring);
Datum
crabtel_enter_ring(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = before_row_trigger(fcinfo);
	Row row = trigger_row(trigger);
	int captured_at = column_index(row.type, "captured_at", TIMESTAMPTZOID);

	if (!row.nulls[0] && !row.nulls[captured_at])
	{
		lock_owner(trigger, row.values[0]);
		if (TRIGGER_FIRED_BY_INSERT(trigger->tg_event))
			delete_beyond(trigger->tg_relation, row.values[0], &row.values[captured_at], 0);
	}
	return PointerGetDatum(trigger_tuple(trigger));
}

/* Trigger on the table of owners: a ring goes with its owner. */
PG_FUNCTION_INFO_V1(crabtel_drop_ring);
Datum
crabtel_drop_ring(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;
	Relation ring;
	Row owner;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_BY_DELETE(trigger->tg_event) ||
		!TRIGGER_FIRED_FOR_ROW(trigger->tg_event))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be fired by DELETE, for each row"));

	owner = trigger_row(trigger);
	ring = open_other_table(trigger, RowExclusiveLock);
	delete_beyond(ring, owner.values[column_index(owner.type, "id", TEXTOID)], NULL, 0);
	table_close(ring, NoLock);
	return PointerGetDatum(NULL);
}

/* The owners of the rows that a statement wrote, each once. */
static List *
owners_written(const TriggerData *trigger)
{
	TupleTableSlot *slot =
		MakeSingleTupleTableSlot(RelationGetDescr(trigger->tg_relation), &TTSOpsMinimalTuple);
	HTAB *owners = id_table_create("ring owners", sizeof(Id), CurrentMemoryContext);

	/* Other triggers read the same store, so take a pointer of our own. */
	tuplestore_select_read_pointer(
		trigger->tg_newtable,
		tuplestore_alloc_read_pointer(trigger->tg_newtable, EXEC_FLAG_REWIND));
	tuplestore_rescan(trigger->tg_newtable);
	while (tuplestore_gettupleslot(trigger->tg_newtable, true, false, slot))
	{
		bool is_null;
		char *owner = TextDatumGetCString(slot_getattr(slot, 1, &is_null));

		hash_search(owners, owner, HASH_ENTER, NULL);
		pfree(owner);
	}
	ExecDropSingleTupleTableSlot(slot);
	return id_table_entries(owners);
}

/* Trigger: cut each ring that the statement wrote to down to its size. */
PG_FUNCTION_INFO_V1(crabtel_trim_rings);
Datum
crabtel_trim_rings(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;
	List *owners;
	ListCell *cell;

	if (!CALLED_AS_TRIGGER(fcinfo) || trigger->tg_newtable == NULL)
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be fired after a statement, with a NEW TABLE"));

	owners = owners_written(trigger);
	foreach(cell, owners)
		delete_beyond(trigger->tg_relation, CStringGetTextDatum(lfirst(cell)), NULL,
					  settings.ring_size);
	return PointerGetDatum(NULL);
}
