/*
 * ledgers.c
 *	  Reads the table sandbox_ledgers.
 *
 * sql/usage/ledger.sql writes it.  Nothing here checks privileges.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/tableam.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "pg/access.h"
#include "pg/row.h"
#include "storage/ledger/ledgers.h"

typedef struct IndexWalk
{
	MemoryContext memory; /* a scan allocates as it goes, and keeps that until its end */
	Relation index;
	IndexScanDesc scan;
	TupleTableSlot *slot;
} IndexWalk;

struct Ledgers
{
	Relation table;
	Snapshot snapshot;
	IndexWalk by_key;
};

static const Oid column_types[] = {TIMESTAMPTZOID, TIMESTAMPTZOID, TIMESTAMPTZOID, INT4OID, INT4OID,
								   TEXTOID,		   TEXTOID,		   BYTEAOID,	   JSONBOID};

static void
check_row(const LedgerRow *row)
{
	if (memchr(row->nulls + LEDGER_PART, true, LEDGER_TEXTS - LEDGER_PART) != NULL)
		elog(ERROR, "a ledger lacks its key or its changes");
}

/* For a row that SQL has passed in. */
void
ledger_row_read(LedgerRow *row, HeapTuple tuple, TupleDesc type)
{
	for (int i = 0; i < LEDGER_COLUMN_COUNT; i++)
	{
		if (type->natts != LEDGER_COLUMN_COUNT ||
			TupleDescAttr(type, i)->atttypid != column_types[i])
			elog(ERROR, "the columns of sandbox_ledgers have been altered");
	}
	heap_deform_tuple(tuple, type, row->values, row->nulls);
	check_row(row);
}

/* Adds the row's entries to "changes", with a copy of their texts.  Returns NULL, or the damage. */
const char *
ledger_row_try_unpack(const LedgerRow *row, Changes *changes)
{
	Jsonb *texts = row->nulls[LEDGER_TEXTS] ? NULL : DatumGetJsonbPCopy(row->values[LEDGER_TEXTS]);

	return changes_unpack(DatumGetByteaPP(row->values[LEDGER_CHANGES]), texts, changes);
}

void
ledger_row_unpack(const LedgerRow *row, Changes *changes)
{
	const char *problem = ledger_row_try_unpack(row, changes);

	if (problem != NULL)
		ereport(ERROR, errcode(ERRCODE_DATA_CORRUPTED),
				errmsg("could not read the ledger of sandbox \"%s\" in workspace \"%s\": %s",
					   TextDatumGetCString(row->values[LEDGER_SANDBOX]),
					   TextDatumGetCString(row->values[LEDGER_WORKSPACE]), problem),
				errhint("Restore it from a backup, or have a superuser delete it from "
						"crabtel_private.sandbox_ledgers and send its events again."));
}

static IndexWalk
begin_walk(const Ledgers *ledgers, const char *index_name, int key_count)
{
	Relation index = index_open(private_table(index_name, AccessShareLock), NoLock);

	return (IndexWalk){CurrentMemoryContext, index,
					   index_beginscan(ledgers->table, index, ledgers->snapshot, key_count, 0),
					   table_slot_create(ledgers->table, NULL)};
}

/* The row points into its page, until the next call. */
static bool
next_row(const IndexWalk *walk, LedgerRow *row)
{
	MemoryContext caller = MemoryContextSwitchTo(walk->memory);
	bool found = index_getnext_slot(walk->scan, ForwardScanDirection, walk->slot);

	MemoryContextSwitchTo(caller);
	CHECK_FOR_INTERRUPTS();
	if (!found)
		return false;

	slot_getallattrs(walk->slot);
	memcpy(row->values, walk->slot->tts_values, sizeof(row->values));
	memcpy(row->nulls, walk->slot->tts_isnull, sizeof(row->nulls));
	check_row(row);
	return true;
}

static void
end_walk(const IndexWalk *walk)
{
	index_endscan(walk->scan);
	ExecDropSingleTupleTableSlot(walk->slot);
	index_close(walk->index, NoLock);
}

static void
set_text_key(ScanKey key, int place, const text *value)
{
	ScanKeyInit(key, (AttrNumber) place, BTEqualStrategyNumber, F_TEXTEQ, PointerGetDatum(value));
}

Ledgers *
ledgers_open(Snapshot snapshot)
{
	Ledgers *ledgers = palloc(sizeof(Ledgers));

	ledgers->table = table_open(private_table("sandbox_ledgers", AccessShareLock), NoLock);
	check_column_types(ledgers->table, column_types, lengthof(column_types));
	ledgers->snapshot = snapshot;
	ledgers->by_key = begin_walk(ledgers, "sandbox_ledgers_pkey", 2);
	return ledgers;
}

/* All parts of one ledger, settled.  It is empty if there is none. */
Changes
ledgers_find(Ledgers *ledgers, const text *workspace, const text *sandbox)
{
	Changes changes = changes_begin();
	ScanKeyData keys[2];
	LedgerRow row;
	int parts = 0;

	set_text_key(&keys[0], 1, sandbox);
	set_text_key(&keys[1], 2, workspace);
	index_rescan(ledgers->by_key.scan, keys, lengthof(keys), NULL, 0);
	for (; next_row(&ledgers->by_key, &row); parts++)
		ledger_row_unpack(&row, &changes);

	if (parts > 1)
		changes_settle(&changes);
	return changes;
}

/* Hand over each ledger that may have something to bill in a range.  Returns their number. */
int64
ledgers_walk(Ledgers *ledgers, const text *workspace, TimestampTz since, TimestampTz until,
			 LedgerTaker take, void *arg)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch = AllocSetContextCreate(caller, "crabtel ledger", ALLOCSET_DEFAULT_SIZES);
	IndexWalk walk = begin_walk(ledgers, "sandbox_ledgers_by_time", 3);
	ScanKeyData keys[3];
	LedgerRow row;
	int64 count = 0;

	set_text_key(&keys[0], 1, workspace);
	ScanKeyInit(&keys[1], 2, BTGreaterEqualStrategyNumber, F_TIMESTAMP_GE,
				TimestampTzGetDatum(since));
	ScanKeyInit(&keys[2], 3, BTLessStrategyNumber, F_TIMESTAMP_LT, TimestampTzGetDatum(until));
	index_rescan(walk.scan, keys, lengthof(keys), NULL, 0);

	for (; next_row(&walk, &row); count++)
	{
		Changes changes = changes_begin();
		const text *sandbox;

		MemoryContextSwitchTo(scratch);
		sandbox = DatumGetTextPP(row.values[LEDGER_SANDBOX]);
		if (DatumGetInt32(row.values[LEDGER_EARLIER_PARTS]) > 0)
			changes = ledgers_find(ledgers, workspace, sandbox);
		else
			ledger_row_unpack(&row, &changes);
		take(arg, sandbox, &changes);
		MemoryContextSwitchTo(caller);
		MemoryContextReset(scratch);
	}

	end_walk(&walk);
	MemoryContextDelete(scratch);
	return count;
}

/* The sandboxes that may be billed by their samples after "since".  False if they are too many. */
bool
ledgers_list_sampled(Ledgers *ledgers, const text *workspace, TimestampTz since, int64 limit,
					 List **sandboxes)
{
	IndexWalk walk = begin_walk(ledgers, "sandbox_ledgers_sampled", 2);
	ScanKeyData keys[2];
	LedgerRow row;

	set_text_key(&keys[0], 1, workspace);
	ScanKeyInit(&keys[1], 2, BTGreaterStrategyNumber, F_TIMESTAMP_GT, TimestampTzGetDatum(since));
	index_rescan(walk.scan, keys, lengthof(keys), NULL, 0);

	*sandboxes = NIL;
	while (list_length(*sandboxes) <= limit && next_row(&walk, &row))
		*sandboxes = lappend(*sandboxes, DatumGetTextPCopy(row.values[LEDGER_SANDBOX]));
	end_walk(&walk);
	return list_length(*sandboxes) <= limit;
}

void
ledgers_close(Ledgers *ledgers)
{
	end_walk(&ledgers->by_key);
	table_close(ledgers->table, NoLock);
}
