/*
 * inserter.c
 *	  Adds rows to a private table as COPY does, many to a page at a time.
 *
 * No privilege or constraint is checked, and no trigger fires.
 */
#include "postgres.h"

#include "access/table.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "executor/executor.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "pg/access.h"
#include "pg/inserter.h"

#define BUFFERED_ROWS 250

struct Inserter
{
	MemoryContext memory;
	Relation table;
	EState *executor;
	ResultRelInfo *target;
	int buffered;
	TupleTableSlot *slots[BUFFERED_ROWS];
};

Inserter *
inserter_open(const char *table)
{
	Inserter *inserter = palloc0(sizeof(Inserter));

	inserter->memory = CurrentMemoryContext;
	inserter->table = table_open(private_table(table, RowExclusiveLock), NoLock);
	inserter->executor = CreateExecutorState();
	inserter->target = makeNode(ResultRelInfo);
	InitResultRelInfo(inserter->target, inserter->table, 0, NULL, 0);
	ExecOpenIndices(inserter->target, false);
	return inserter;
}

Relation
inserter_table(const Inserter *inserter)
{
	return inserter->table;
}

static void
flush(Inserter *inserter)
{
	/* Forming and toasting leave garbage in the current context. */
	MemoryContext caller = MemoryContextSwitchTo(GetPerTupleMemoryContext(inserter->executor));

	table_multi_insert(inserter->table, inserter->slots, inserter->buffered,
					   GetCurrentCommandId(true), 0, NULL);
	MemoryContextSwitchTo(inserter->memory);

	for (int i = 0; i < inserter->buffered; i++)
	{
		ResetPerTupleExprContext(inserter->executor);
#if PG_VERSION_NUM >= 160000
		ExecInsertIndexTuples(inserter->target, inserter->slots[i], inserter->executor, false,
							  false, NULL, NIL, false);
#else
		ExecInsertIndexTuples(inserter->target, inserter->slots[i], inserter->executor, false,
							  false, NULL, NIL);
#endif
		ExecClearTuple(inserter->slots[i]);
	}
	inserter->buffered = 0;
	MemoryContextSwitchTo(caller);
}

/* Takes over a tuple of the table's row type, which must last until the inserter is closed. */
void
inserter_add(Inserter *inserter, HeapTuple tuple)
{
	TupleTableSlot **slot = &inserter->slots[inserter->buffered++];

	if (*slot == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(inserter->memory);

		*slot = ExecAllocTableSlot(&inserter->executor->es_tupleTable,
								   RelationGetDescr(inserter->table), &TTSOpsHeapTuple);
		MemoryContextSwitchTo(caller);
	}
	ExecStoreHeapTuple(tuple, *slot, true);

	if (inserter->buffered == BUFFERED_ROWS)
		flush(inserter);
}

void
inserter_close(Inserter *inserter)
{
	if (inserter->buffered > 0)
		flush(inserter);
	ExecCloseIndices(inserter->target);
	ExecResetTupleTable(inserter->executor->es_tupleTable, false);
	FreeExecutorState(inserter->executor);
	table_close(inserter->table, NoLock);
}

/* Never the same twice in a process, so that it keeps the order of what is stored. */
TimestampTz
next_stored_at(void)
{
	static TimestampTz latest;
	TimestampTz now = GetCurrentTimestamp();

	latest = Max(latest + 1, now);
	return latest;
}
