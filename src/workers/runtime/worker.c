/*
 * worker.c
 *	  The skeleton that every background worker runs on.
 *
 * A worker sleeps only in the event loop, with no transaction open.  An error
 * inside a transaction costs that transaction; any other ends the process, and
 * the postmaster starts it again.
 */
#include "postgres.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "pgstat.h"
#include "postmaster/bgworker.h"
#include "postmaster/interrupt.h"
#include "storage/ipc.h"
#include "tcop/tcopprot.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "storage/common/contention.h"
#include "workers/runtime/database.h"
#include "workers/runtime/transaction.h"
#include "workers/runtime/worker.h"

#define HEARTBEAT_MS 1000
#define HEARTBEATS_PER_REPORT 5

typedef struct Work
{
	Callback run;
	void *arg;
	bool done;
} Work;

WorkerStatus worker_status;

static const Worker *current_worker;
static const char *database_name;
static Oid extension_id; /* of the installation that the worker is working on */
static const char *failing_activity;
static LoggedFaults logged_errors;
static Timer tick_timer;

static void
publish_state(WorkerState state)
{
	worker_status.state = state;
	worker_status.heartbeat_at = GetCurrentTimestamp();
	registry_publish(current_worker->id, &worker_status);
}

static void
publish_exit(int code, Datum unused)
{
	worker_status.pid = 0;
	worker_status.latch = NULL;
	publish_state(WORKER_RESTARTING);
}

/* An exit code of 0 would unregister the worker. */
static void
restart(const char *reason)
{
	ereport(LOG, errmsg("%s is restarting because %s", MyBgworkerEntry->bgw_name, reason));
	proc_exit(1);
}

static void
handle_interrupts(void)
{
	if (!transaction_idle())
		return;
	if (strcmp(settings.database, database_name) != 0)
		restart("crabtel.database has changed");
	if (current_worker->settings_changed && OidIsValid(extension_id))
		current_worker->settings_changed();
}

/*
 * Connecting to a database that is not there is FATAL, and a process connects
 * only once.  So after such a death we come back without one, and wait.
 */
static void
wait_for_database(void)
{
	BackgroundWorkerInitializeConnection(NULL, NULL, 0);
	worker_status.connect_failed = false;
	do
	{
		publish_state(WORKER_NO_DATABASE);
		worker_tick_by(loop_now() + HEARTBEAT_MS);
		loop_turn();
		handle_interrupts();
	} while (!database_accepts_connections(database_name));
	restart("its database has appeared");
}

static void
connect_to_database(void)
{
	if (worker_status.connect_failed)
		wait_for_database();

	worker_status.connect_failed = true;
	publish_state(WORKER_STARTING);
	database_connect(database_name);
	worker_status.connect_failed = false;
	database_pin_settings(current_worker->synchronous_commit);
}

static void
report_error(const char *activity, const ErrorData *error)
{
	worker_status.errors++;
	worker_status.last_error.code = FAULT_NONE;
	fault_set(&worker_status.last_error, FAULT_STORE, "error while %s: %s", activity,
			  error->message);
	failing_activity = activity;

	if (fault_is_news(&worker_status.last_error, &logged_errors))
		ereport(
			LOG, errcode(error->sqlerrcode),
			errmsg("%s: %s", MyBgworkerEntry->bgw_name, fault_message(&worker_status.last_error)));
}

static Outcome
try_transaction(const char *activity, Callback work, void *arg)
{
	const ErrorData *error = transaction_try(work, arg);

	if (error != NULL)
	{
		report_error(activity, error);
		return error_is_passing(error->sqlerrcode) ? OUTCOME_POSTPONED : OUTCOME_FAILED;
	}
	if (failing_activity == activity)
		worker_status.last_error.code = FAULT_NONE;
	return OUTCOME_COMMITTED;
}

static void
look_around(void *found)
{
	if (database_is_claimed())
		restart("another session needs its database to itself");
	*(Installation *) found = database_find_installation();
}

/* Follow CREATE, ALTER and DROP EXTENSION, and DROP DATABASE. */
static void
heartbeat(void)
{
	static uint32 heartbeats;
	WorkerState state = WORKER_RUNNING;
	Installation found;

	/* VACUUM FULL, for one, locks the catalogs. */
	if (try_transaction("looking for the extension", look_around, &found) != OUTCOME_COMMITTED)
	{
		publish_state(worker_status.state);
		return;
	}

	if (!OidIsValid(found.id))
		state = WORKER_NO_EXTENSION;
	else if (!found.matches_library)
		state = WORKER_WRONG_VERSION;
	else if (found.is_subscriber)
		state = WORKER_SUBSCRIBER;

	if (state == WORKER_WRONG_VERSION && worker_status.state != state)
		ereport(
			LOG,
			errmsg("%s is waiting: the library is version %s, and the installed SQL is not",
				   MyBgworkerEntry->bgw_name, CRABTEL_VERSION),
			errhint(
				"Restart the server if the files were upgraded, then run ALTER EXTENSION crabtel UPDATE."));

	if (OidIsValid(extension_id) && (state != WORKER_RUNNING || found.id != extension_id))
		current_worker->stop();
	extension_id = state == WORKER_RUNNING ? found.id : InvalidOid;
	publish_state(state);

	/* Autovacuum goes by these, and nothing else sends them from a worker. */
	if (++heartbeats % HEARTBEATS_PER_REPORT == 0)
		pgstat_report_stat(true);
}

/* Waking the loop is all it takes. */
static void
on_tick_due(void *unused)
{
}

/* Have the worker's tick run no later than "due".  Ask again in each tick until then. */
void
worker_tick_by(Millis due)
{
	timer_set_by(&tick_timer, due);
}

static void
start_process(const Worker *worker)
{
	current_worker = worker;
	commits_are_brief = true;
	database_name = MemoryContextStrdup(TopMemoryContext, settings.database);

	/* Only die() ends a wait for a lock or for a synchronous standby. */
	pqsignal(SIGTERM, die);
	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	BackgroundWorkerUnblockSignals();

	worker_status = registry_read(worker->id);
	worker_status.pid = MyProcPid;
	worker_status.latch = MyLatch;
	worker_status.started_at = GetCurrentTimestamp();
	worker_status.starts++;
	worker_status.last_error.code = FAULT_NONE;
	before_shmem_exit(publish_exit, 0);

	loop_init();
	tick_timer.fire = on_tick_due;
}

void
worker_main(const Worker *worker)
{
	MemoryContext turn_memory =
		AllocSetContextCreate(TopMemoryContext, "crabtel turn", ALLOCSET_DEFAULT_SIZES);
	Millis next_heartbeat = 0;

	start_process(worker);
	connect_to_database();

	for (;;)
	{
		MemoryContextSwitchTo(turn_memory);
		if (loop_now() >= next_heartbeat)
		{
			heartbeat();
			next_heartbeat = next_multiple(loop_now(), HEARTBEAT_MS);
		}

		if (OidIsValid(extension_id))
			worker->tick();
		MemoryContextReset(turn_memory);

		worker_tick_by(next_heartbeat);
		loop_turn();
		handle_interrupts();
	}
}

static void
run_if_installed(void *arg)
{
	Work *work = arg;
	Installation found = database_find_installation();

	if (found.id != extension_id || !found.matches_library || found.is_subscriber)
		return;
	transaction_run_with_spi(work->run, work->arg);
	work->done = true;
}

/*
 * Run "work" in a transaction of its own, with SPI connected.  "activity" is a
 * literal such as "storing samples".
 */
Outcome
worker_transact(const char *activity, Callback work, void *arg)
{
	Work wrapped = {.run = work, .arg = arg};
	Outcome outcome;

	SetCurrentStatementStartTimestamp();
	pgstat_report_activity(STATE_RUNNING, activity);
	outcome = try_transaction(activity, run_if_installed, &wrapped);
	pgstat_report_activity(STATE_IDLE, NULL);
	return outcome == OUTCOME_COMMITTED && !wrapped.done ? OUTCOME_POSTPONED : outcome;
}
