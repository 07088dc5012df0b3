/*
 * process_rounds.c
 *	  Reads, machine by machine, the processes that sandboxes name.
 *
 * Those on a lease are read by the shell that samples it, so they cost no login.
 * Its answers come from the event loop, possibly after a reload, and find their
 * watches by lease and pid.
 */
#include "postgres.h"

#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "pg/query.h"
#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"
#include "workers/sampler/lease_watch.h"
#include "workers/sampler/local_process.h"
#include "workers/sampler/process_rounds.h"
#include "workers/sampler/process_watch.h"

/* A question must fit a stream's output, and a round must be short.  The rest go next. */
#define MAX_PIDS_AT_ONCE 1000

/* No lease has this id. */
#define DATABASE_HOST ""

typedef struct Machine
{
	Id lease;
	List *watches;
} Machine;

static HTAB *watches;
static MemoryContext machine_memory;
static List *machines;
static HTAB *machine_table;
static Machine nowhere; /* has the processes whose via_lease stands for no lease */
static Subscription sandbox_changes = {.topic = TOPIC_SANDBOXES};
static Millis round_due = PG_INT64_MAX;
static Millis store_due = PG_INT64_MAX;

static void
start_afresh(void)
{
	if (watches == NULL)
	{
		HASHCTL control = {.keysize = sizeof(SandboxKey), .entrysize = sizeof(ProcessWatch)};

		watches = hash_create("crabtel process watches", 16, &control, HASH_ELEM | HASH_BLOBS);
		machine_memory =
			AllocSetContextCreate(TopMemoryContext, "crabtel machines", ALLOCSET_SMALL_SIZES);
	}
	MemoryContextReset(machine_memory);
	machine_table = id_table_create("crabtel machine table", sizeof(Machine), machine_memory);
	nowhere.watches = NIL;
	machines = NIL;
}

static void
add_to_machine(ProcessWatch *watch, const char *lease)
{
	MemoryContext caller = MemoryContextSwitchTo(machine_memory);
	bool found;
	Machine *machine =
		lease ? id_table_enter(machine_table, lease, sizeof(Machine), &found) : &nowhere;

	if (machine->watches == NIL)
		machines = lappend(machines, machine);
	machine->watches = lappend(machine->watches, watch);
	MemoryContextSwitchTo(caller);
}

static void
note_state(const ProcessWatch *watch)
{
	if (!watch->is_stored)
		store_due = Min(store_due, next_multiple(loop_now(), WORKER_RETRY_MS));
}

static void
merge_row(const Row *row)
{
	const char *lease = row_text(row, "via_lease") ? row_text(row, "via_lease_id") : DATABASE_HOST;
	SandboxKey key = {0};
	ProcessWatch *watch;
	bool found;

	strlcpy(key.workspace, row_text(row, "workspace_id"), sizeof(Id));
	strlcpy(key.id, row_text(row, "id"), sizeof(Id));
	watch = hash_search(watches, &key, HASH_ENTER, &found);
	if (!found)
		*watch = (ProcessWatch){.sandbox = key};

	process_watch_load(watch, row);
	watch->listed = true;
	note_state(watch);
	add_to_machine(watch, lease);
}

static void
drop_unlisted(void)
{
	List *all = id_table_entries(watches);
	ListCell *cell;

	foreach(cell, all)
	{
		ProcessWatch *watch = lfirst(cell);

		if (watch->listed)
			watch->listed = false;
		else
			hash_search(watches, &watch->sandbox, HASH_REMOVE, NULL);
	}
}

static void
load_processes(void *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.named_processes"};
	uint64 count = query_run_with(&query, NULL, 0);

	start_afresh();
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);

		merge_row(&row);
	}
	drop_unlisted();
	round_due = 0;
}

static void
on_answer(void *lease, const ProcessReading *reading)
{
	const Machine *machine = id_table_find(machine_table, lease);
	ListCell *cell;

	foreach(cell, machine ? machine->watches : NIL)
	{
		ProcessWatch *watch = lfirst(cell);

		if (watch->awaited && watch->pid == reading->pid)
		{
			process_watch_take(watch, reading);
			note_state(watch);
		}
	}
}

/* Rounds are at multiples of the interval, so that all processes share one wake-up. */
static void
begin_reading(ProcessWatch *watch)
{
	watch->awaited = true;
	watch->asked_at = GetCurrentTimestamp();
	watch->deadline = loop_now() + settings.sample_timeout_ms;
	watch->due = next_multiple(loop_now(), settings.process_interval_ms);
}

static void
read_here(List *due)
{
	ListCell *cell;

	foreach(cell, due)
	{
		ProcessWatch *watch = lfirst(cell);
		ProcessReading reading = local_process_read(watch->pid);

		begin_reading(watch);
		process_watch_take(watch, &reading);
	}
}

/* A lease's own error stays in lease_status, as the sandbox may be in another workspace. */
static void
ask_lease(LeaseWatch *lease, List *due)
{
	List *pids = NIL;
	ListCell *cell;

	foreach(cell, due)
	{
		ProcessWatch *watch = lfirst(cell);

		if (lease == NULL)
			process_watch_fail(watch, "via_lease is not an active Linux lease with a host");
		else if (watch_has_shell(lease))
		{
			begin_reading(watch);
			pids = lappend_int(pids, watch->pid);
		}
		else if (lease->failures > 0)
			process_watch_fail(watch, "the lease cannot be reached; see crabtel.lease_status");
	}
	if (pids != NIL)
		watch_ask_processes(lease, pids, on_answer);
}

static List *
due_watches(const Machine *machine, Millis now)
{
	List *due = NIL;
	ListCell *cell;

	foreach(cell, machine->watches)
	{
		ProcessWatch *watch = lfirst(cell);

		if (watch->state == PID_GONE || watch->due > now)
			continue;
		if (watch->awaited && now >= watch->deadline)
			process_watch_fail(watch, "the lease did not answer within crabtel.sample_timeout");
		if (!watch->awaited && list_length(due) < MAX_PIDS_AT_ONCE)
			due = lappend(due, watch);
	}
	return due;
}

/* A watch that is still due has no shell to ask yet, or no answer, or had no turn. */
static void
plan_next_round(const Machine *machine, Millis now)
{
	Millis retry = next_multiple(now, Min(WORKER_RETRY_MS, settings.process_interval_ms));
	ListCell *cell;

	foreach(cell, machine->watches)
	{
		const ProcessWatch *watch = lfirst(cell);

		note_state(watch);
		if (watch->state != PID_GONE)
			round_due = Min(round_due, watch->due > now ? watch->due : retry);
	}
}

static void
make_round(HTAB *lease_watches)
{
	Millis now = loop_now();
	ListCell *cell;

	round_due = PG_INT64_MAX;
	foreach(cell, machines)
	{
		const Machine *machine = lfirst(cell);
		List *due = due_watches(machine, now);

		if (machine == &nowhere)
			ask_lease(NULL, due);
		else if (strcmp(machine->lease, DATABASE_HOST) == 0)
			read_here(due);
		else
			ask_lease(id_table_find(lease_watches, machine->lease), due);
		plan_next_round(machine, now);
	}
}

static void
store_states(void *unused)
{
	List *all = id_table_entries(watches);
	ListCell *cell;

	foreach(cell, all)
	{
		const ProcessWatch *watch = lfirst(cell);

		if (!watch->is_stored)
			process_watch_store(watch);
	}
}

void
process_rounds_tick(HTAB *lease_watches)
{
	/* The reload shows what is left to store, and drops the processes that are gone. */
	if (loop_now() >= store_due)
	{
		worker_transact("storing the states of processes", store_states, NULL);
		store_due = PG_INT64_MAX;
		process_rounds_reload();
	}
	subscription_follow(&sandbox_changes, "reading sandboxes", load_processes, NULL);
	if (loop_now() >= round_due)
		make_round(lease_watches);
	worker_tick_by(Min(round_due, store_due));
}

void
process_rounds_reload(void)
{
	subscription_hasten(&sandbox_changes);
}

/* The interval may have become shorter. */
void
process_rounds_apply_settings(void)
{
	Millis latest = next_multiple(loop_now(), settings.process_interval_ms);
	List *all = machines != NIL ? id_table_entries(watches) : NIL;
	ListCell *cell;

	foreach(cell, all)
	{
		ProcessWatch *watch = lfirst(cell);

		watch->due = Min(watch->due, latest);
	}
	round_due = Min(round_due, latest);
}

void
process_rounds_clear(void)
{
	start_afresh();
	drop_unlisted();
	subscription_retry(&sandbox_changes);
}
