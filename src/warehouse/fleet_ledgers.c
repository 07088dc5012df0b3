/*
 * fleet_ledgers.c
 *	  The ledgers that a report needs from the warehouse.
 *
 * It may have several versions of a ledger, from several nodes.  A ledger is a set that
 * only grows, so they are simply put together.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "pg/query.h"
#include "storage/ledger/states.h"
#include "warehouse/client.h"
#include "warehouse/fleet_ledgers.h"

/* A time before which a sandbox's last sample is wanted, and the answer. */
typedef struct Search
{
	TimestampTz before;
	TimestampTz last_sample;
} Search;

typedef struct FleetLedger
{
	const text *sandbox;
	uint64 first_row;
	uint64 end_row;
	List *searches;
} FleetLedger;

struct FleetLedgers
{
	MemoryContext memory;
	SPITupleTable *rows; /* by sandbox, as "C" orders them */
	FleetLedger *ledgers;
	size_t count;

	/* The searches of all ledgers, as arguments and in that order */
	FleetLedger *asking;
	ArrayBuildState *sandboxes, *afters, *befores;
	List *searches;
};

static LedgerRow
row_at(const FleetLedgers *fleet, uint64 index)
{
	LedgerRow row;

	ledger_row_read(&row, fleet->rows->vals[index], fleet->rows->tupdesc);
	return row;
}

static Changes
changes_of(const FleetLedgers *fleet, const FleetLedger *ledger)
{
	Changes changes = changes_begin();

	for (uint64 i = ledger->first_row; i < ledger->end_row; i++)
	{
		LedgerRow row = row_at(fleet, i);

		if (ledger_row_try_unpack(&row, &changes) != NULL)
			warehouse_refuse_answer();
	}
	changes_settle(&changes);
	return changes;
}

static int
compare_with_ledger(const void *sandbox, const void *ledger)
{
	return compare_ids(sandbox, ((const FleetLedger *) ledger)->sandbox);
}

static FleetLedger *
find(const FleetLedgers *fleet, const text *sandbox)
{
	return bsearch(sandbox, fleet->ledgers, fleet->count, sizeof(FleetLedger), compare_with_ledger);
}

/* It is empty if there is none. */
Changes
fleet_ledger(const FleetLedgers *fleet, const text *sandbox)
{
	const FleetLedger *ledger = find(fleet, sandbox);

	return ledger ? changes_of(fleet, ledger) : changes_begin();
}

void
fleet_ledgers_walk(const FleetLedgers *fleet, LedgerTaker take, void *arg)
{
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch = AllocSetContextCreate(caller, "crabtel ledger", ALLOCSET_DEFAULT_SIZES);

	MemoryContextSwitchTo(scratch);
	for (const FleetLedger *ledger = fleet->ledgers; ledger < fleet->ledgers + fleet->count;
		 ledger++)
	{
		Changes changes = changes_of(fleet, ledger);

		take(arg, ledger->sandbox, &changes);
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(scratch);
}

static TimestampTz
note_search(void *arg, TimestampTz after, TimestampTz before)
{
	FleetLedgers *fleet = arg;
	MemoryContext caller = MemoryContextSwitchTo(fleet->memory);
	Search *search = palloc(sizeof(Search));

	*search = (Search){before, after};
	fleet->asking->searches = lappend(fleet->asking->searches, search);
	fleet->searches = lappend(fleet->searches, search);
	array_append_value(fleet->sandboxes, PointerGetDatum(fleet->asking->sandbox));
	array_append_value(fleet->afters, TimestampTzGetDatum(after));
	array_append_value(fleet->befores, TimestampTzGetDatum(before));
	MemoryContextSwitchTo(caller);
	return after;
}

static void
note_searches(void *arg, const text *sandbox, const Changes *changes)
{
	FleetLedgers *fleet = arg;
	Phase *phases;

	fleet->asking = find(fleet, sandbox);
	phases_of(changes, &(Signs){GetCurrentStatementStartTimestamp(), note_search, fleet}, &phases);
}

/* A dry run shows which last samples are wanted, so that few queries can fetch them all. */
static void
fetch_last_samples(FleetLedgers *fleet, const text *workspace)
{
	static KeptQuery query = {
		.sql = "SELECT * FROM crabtel_private.last_samples_in_warehouse($1, $2, $3, $4)",
		.is_read_only = true};
	uint64 count;

	fleet->sandboxes = initArrayResult(TEXTOID, fleet->memory, false);
	fleet->afters = initArrayResult(TIMESTAMPTZOID, fleet->memory, false);
	fleet->befores = initArrayResult(TIMESTAMPTZOID, fleet->memory, false);
	fleet_ledgers_walk(fleet, note_searches, fleet);
	if (fleet->searches == NIL)
		return;

	count = query_run(&query, text_argument(text_to_cstring(workspace)),
					  array_argument(fleet->sandboxes), array_argument(fleet->afters),
					  array_argument(fleet->befores));
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		Search *search = list_nth(fleet->searches, (int) row_int64(&row, "place") - 1);

		search->last_sample =
			Max(search->last_sample, Min(row_time(&row, "ts"), search->before - 1));
	}
}

TimestampTz
fleet_last_sample(const FleetLedgers *fleet, const text *sandbox, TimestampTz after,
				  TimestampTz before)
{
	const FleetLedger *ledger = find(fleet, sandbox);
	const ListCell *cell;

	foreach(cell, ledger->searches)
	{
		const Search *search = lfirst(cell);

		if (search->before == before)
			return Max(after, search->last_sample);
	}
	return after;
}

/* As the owner, with SPI connected.  All of it is in the current memory context, or SPI's. */
FleetLedgers *
fleet_ledgers_fetch(const text *workspace, TimestampTz since, TimestampTz until)
{
	static KeptQuery query = {
		.sql = "SELECT * FROM crabtel_private.ledgers_in_warehouse($1, $2, $3) ORDER BY sandbox_id",
		.is_read_only = true};
	FleetLedgers *fleet = palloc0(sizeof(FleetLedgers));
	uint64 count;

	fleet->memory = CurrentMemoryContext;
	count = query_run(&query, text_argument(text_to_cstring(workspace)), time_argument(since),
					  time_argument(until));
	fleet->rows = query_keep_rows();
	fleet->ledgers = MemoryContextAllocHuge(fleet->memory, (count + 1) * sizeof(FleetLedger));

	for (uint64 i = 0; i < count; i++)
	{
		const text *sandbox = DatumGetTextPP(row_at(fleet, i).values[LEDGER_SANDBOX]);

		CHECK_FOR_INTERRUPTS();
		if (fleet->count == 0 ||
			compare_ids(fleet->ledgers[fleet->count - 1].sandbox, sandbox) != 0)
			fleet->ledgers[fleet->count++] = (FleetLedger){.sandbox = sandbox, .first_row = i};
		fleet->ledgers[fleet->count - 1].end_row = i + 1;
	}
	fetch_last_samples(fleet, workspace);
	return fleet;
}
