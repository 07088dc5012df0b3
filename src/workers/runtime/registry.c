/*
 * registry.c
 *	  The list of workers, and what they share with backends.
 */
#include "postgres.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "pg/row.h"
#include "workers/runtime/registry.h"

#define RESTART_SECONDS 1

static const char *const worker_names[] = {
	[WORKER_SAMPLER] = "sampler",
	[WORKER_INGESTER] = "ingester",
	[WORKER_KEEPER] = "keeper",
	[WORKER_PORTAL] = "portal",
};

static const char *const state_names[] = {
	[WORKER_NOT_STARTED] = "not started",
	[WORKER_STARTING] = "starting",
	[WORKER_NO_DATABASE] = "no database",
	[WORKER_NO_EXTENSION] = "no extension",
	[WORKER_WRONG_VERSION] = "wrong version",
	[WORKER_SUBSCRIBER] = "subscriber",
	[WORKER_RUNNING] = "running",
	[WORKER_RESTARTING] = "restarting",
};

Registry *registry;

static shmem_request_hook_type next_request_hook;
static shmem_startup_hook_type next_startup_hook;

static void
request_memory(void)
{
	if (next_request_hook)
		next_request_hook();
	RequestAddinShmemSpace(sizeof(Registry));
}

static void
attach_memory(void)
{
	bool found;

	if (next_startup_hook)
		next_startup_hook();

	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	registry = ShmemInitStruct("crabtel", sizeof(Registry), &found);
	if (!found)
	{
		memset(registry, 0, sizeof(Registry));
		SpinLockInit(&registry->mutex);
		for (int topic = 0; topic < TOPIC_COUNT; topic++)
			pg_atomic_init_u32(&registry->changes[topic], 0);
	}
	LWLockRelease(AddinShmemInitLock);
}

/* A worker that starts in crabtel_NAME_main(), once, and whose end this process is told of. */
BackgroundWorker
describe_worker(const char *name, Datum argument)
{
	BackgroundWorker worker = {
		.bgw_flags = BGWORKER_SHMEM_ACCESS | BGWORKER_BACKEND_DATABASE_CONNECTION,
		.bgw_start_time = BgWorkerStart_RecoveryFinished,
		.bgw_restart_time = BGW_NEVER_RESTART,
		.bgw_library_name = "crabtel",
		.bgw_main_arg = argument,
		.bgw_notify_pid = MyProcPid,
	};

	snprintf(worker.bgw_name, BGW_MAXLEN, "crabtel %s", name);
	snprintf(worker.bgw_type, BGW_MAXLEN, "crabtel %s", name);
	snprintf(worker.bgw_function_name, BGW_MAXLEN, "crabtel_%s_main", name);
	return worker;
}

/* Call this in the postmaster. */
void
registry_install(void)
{
	next_request_hook = shmem_request_hook;
	shmem_request_hook = request_memory;
	next_startup_hook = shmem_startup_hook;
	shmem_startup_hook = attach_memory;

	for (int id = 0; id < WORKER_PORTAL; id++)
	{
		BackgroundWorker worker = describe_worker(worker_names[id], 0);

		worker.bgw_restart_time = RESTART_SECONDS;
		worker.bgw_notify_pid = 0;
		RegisterBackgroundWorker(&worker);
	}
}

/* Start the portal if it is wanted and not there, but no more often than others restart. */
void
registry_keep_portal_running(void)
{
	static BackgroundWorkerHandle *handle;
	static TimestampTz started_at;
	BackgroundWorker worker;
	MemoryContext caller;
	pid_t pid;

	if (!is_portal_wanted() || registry_read(WORKER_PORTAL).pid != 0 ||
		(handle != NULL && GetBackgroundWorkerPid(handle, &pid) != BGWH_STOPPED) ||
		!TimestampDifferenceExceeds(started_at, GetCurrentTimestamp(), RESTART_SECONDS * 1000))
		return;

	if (handle != NULL)
		pfree(handle);
	worker = describe_worker(worker_names[WORKER_PORTAL], 0);
	started_at = GetCurrentTimestamp();

	caller = MemoryContextSwitchTo(TopMemoryContext);
	if (!RegisterDynamicBackgroundWorker(&worker, &handle))
		handle = NULL;
	MemoryContextSwitchTo(caller);
}

WorkerStatus
registry_read(WorkerId id)
{
	WorkerStatus status = {0};

	if (registry != NULL)
	{
		SpinLockAcquire(&registry->mutex);
		status = registry->workers[id];
		SpinLockRelease(&registry->mutex);
	}
	return status;
}

void
registry_publish(WorkerId id, const WorkerStatus *status)
{
	SpinLockAcquire(&registry->mutex);
	registry->workers[id] = *status;
	SpinLockRelease(&registry->mutex);
}

PG_FUNCTION_INFO_V1(crabtel_is_preloaded);
Datum
crabtel_is_preloaded(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(registry != NULL);
}

/* SQL: the rows of view crabtel.workers. */
PG_FUNCTION_INFO_V1(crabtel_worker_status);
Datum
crabtel_worker_status(PG_FUNCTION_ARGS)
{
	ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, 0);
	for (int id = 0; id < WORKER_COUNT; id++)
	{
		WorkerStatus status = registry_read(id);
		Row row = row_of_nulls(result->setDesc);

		if (id == WORKER_PORTAL && !is_portal_wanted() && status.pid == 0)
			continue;
		row_put_text(&row, "name", worker_names[id]);
		row_put_text(&row, "state", state_names[status.state]);
		row_put(&row, "starts", INT8OID, Int64GetDatum(status.starts));
		row_put(&row, "processed", INT8OID, Int64GetDatum(status.processed));
		row_put(&row, "failed", INT8OID, Int64GetDatum(status.failed));
		row_put(&row, "errors", INT8OID, Int64GetDatum(status.errors));
		if (status.pid != 0)
		{
			row_put(&row, "pid", INT4OID, Int32GetDatum(status.pid));
			row_put(&row, "started_at", TIMESTAMPTZOID, TimestampTzGetDatum(status.started_at));
			row_put(&row, "heartbeat_at", TIMESTAMPTZOID, TimestampTzGetDatum(status.heartbeat_at));
		}
		if (status.last_error.code != FAULT_NONE)
			row_put_text(&row, "last_error", fault_message(&status.last_error));
		tuplestore_putvalues(result->setResult, result->setDesc, row.values, row.nulls);
	}
	return (Datum) 0;
}
