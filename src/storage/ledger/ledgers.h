/*
 * ledgers.h
 *	  Reads the table sandbox_ledgers.
 */
#ifndef CRABTEL_LEDGERS_H
#define CRABTEL_LEDGERS_H

#include "utils/snapshot.h"

#include "storage/ledger/changes.h"

typedef enum LedgerColumn
{
	LEDGER_FIRST_TS,
	LEDGER_LAST_TS,
	LEDGER_SAMPLED_UNTIL,
	LEDGER_PART,
	LEDGER_EARLIER_PARTS,
	LEDGER_WORKSPACE,
	LEDGER_SANDBOX,
	LEDGER_CHANGES,
	LEDGER_TEXTS,
	LEDGER_COLUMN_COUNT,
} LedgerColumn;

typedef struct LedgerRow
{
	Datum values[LEDGER_COLUMN_COUNT];
	bool nulls[LEDGER_COLUMN_COUNT];
} LedgerRow;

extern void ledger_row_read(LedgerRow *row, HeapTuple tuple, TupleDesc type);
extern const char *ledger_row_try_unpack(const LedgerRow *row, Changes *changes);
extern void ledger_row_unpack(const LedgerRow *row, Changes *changes);

typedef struct Ledgers Ledgers;

/* What it is given, and what it allocates, lasts until it returns. */
typedef void (*LedgerTaker)(void *arg, const text *sandbox, const Changes *changes);

extern Ledgers *ledgers_open(Snapshot snapshot);
extern Changes ledgers_find(Ledgers *ledgers, const text *workspace, const text *sandbox);
extern int64 ledgers_walk(Ledgers *ledgers, const text *workspace, TimestampTz since,
						  TimestampTz until, LedgerTaker take, void *arg);
extern bool ledgers_list_sampled(Ledgers *ledgers, const text *workspace, TimestampTz since,
								 int64 limit, List **sandboxes);
extern void ledgers_close(Ledgers *ledgers);

#endif
