/*
 * maintenance.c
 *	  rollup() and expire(), as short steps that each can commit.
 *
 * SQL finds the work.  Steps take turns under one lock, which no reader or writer
 * takes, and each starts from what it finds.  So a task may stop anywhere, run
 * twice, or run beside another.
 */
#include "postgres.h"

#include "access/xact.h"
#include "catalog/pg_extension.h"
#include "miscadmin.h"
#include "nodes/parsenodes.h"
#include "storage/lock.h"
#include "utils/builtins.h"
#include "utils/snapmgr.h"

#include "pg/access.h"
#include "pg/query.h"
#include "pg/session.h"
#include "pg/subtransaction.h"
#include "storage/common/store.h"
#include "storage/maintenance/maintenance.h"
#include "storage/maintenance/subscriber.h"
#include "storage/metrics/packing.h"
#include "storage/series/packer.h"

const char *const task_names[] = {[TASK_ROLLUP] = "rollup", [TASK_EXPIRE] = "expire"};

/* Until the end of the transaction. */
bool
maintenance_lock(bool wait)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, MyDatabaseId, ExtensionRelationId,
					   private_table("maintenance", AccessShareLock), 0);
	return LockAcquire(&tag, ExclusiveLock, false, !wait) != LOCKACQUIRE_NOT_AVAIL;
}

/* Each of these does a step, and returns false if that was its stage's last. */

static bool
pack_page(Progress *progress, KeptQuery *query, Packing packing)
{
	uint64 count = query_run(query, text_argument(progress->workspace),
							 time_argument(progress->hour), text_argument(progress->key));
	List *windows = NIL;
	int damaged;

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		Window *window = palloc(sizeof(Window));

		strlcpy(progress->workspace, row_text(&row, "workspace_id"), sizeof(Id));
		strlcpy(progress->key, row_text(&row, "sandbox_id"), sizeof(Id));
		progress->hour = row_time(&row, "hour");
		*window = (Window){.workspace = cstring_to_text(progress->workspace),
						   .sandbox = cstring_to_text(progress->key),
						   .hour = progress->hour};
		windows = lappend(windows, window);
	}
	if (windows == NIL)
		return false;

	/* expire() may meet an hour twice, and counts those that it could not remove. */
	damaged = pack_windows(windows, packing);
	if (progress->task == TASK_ROLLUP || packing == PACKING_SEAL)
		progress->damaged += damaged;
	return true;
}

static bool
merge_hot_chunks(Progress *progress, const char *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.windows_to_merge($1, $2, $3)"};

	return pack_page(progress, &query, PACKING_MERGE);
}

static bool
seal_packed_chunks(Progress *progress, const char *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.windows_to_seal($1, $2, $3)"};

	return pack_page(progress, &query, PACKING_SEAL);
}

static bool
pack_next_scrapes(Progress *progress, const char *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.hour_to_pack($1, $2, $3)"};
	SourceHour key = {progress->workspace, progress->key, progress->hour};
	bool is_damaged;
	Row row;

	if (query_run(&query, SOURCE_HOUR_ARGUMENTS(&key)) == 0)
		return false;
	row = query_row(0);
	key = source_hour_from(&row);

	/* Unless the hour is done, the next step finds it again. */
	if (pack_scrapes(&key, &is_damaged))
		return true;
	progress->damaged += is_damaged && progress->task == TASK_ROLLUP;
	strlcpy(progress->workspace, key.workspace, sizeof(Id));
	strlcpy(progress->key, key.source, sizeof(Id));
	progress->hour = key.hour;
	return true;
}

static bool
merge_histograms(Progress *progress, const char *unused)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.merge_histograms() AS has_more"};
	Row row;

	query_run_with(&query, NULL, 0);
	row = query_row(0);
	return row_bool(&row, "has_more");
}

static bool
delete_rows(Progress *progress, const char *table)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.expire_rows($1, $2) AS workspace"};
	const Argument arguments[] = {text_argument(table), text_argument(progress->workspace)};
	const char *workspace;
	Row row;

	session_run_expiring(&query, arguments, lengthof(arguments));
	row = query_row(0);
	workspace = row_text(&row, "workspace");
	strlcpy(progress->workspace, workspace ? workspace : "", sizeof(Id));
	return workspace != NULL;
}

static bool
delete_log_rows(Progress *progress, const char *unused)
{
	const Store *store = stores[progress->store];

	return store->log != NULL && delete_rows(progress, store->name);
}

static bool
record_run(Progress *progress, const char *unused)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.record_maintenance($1, $2, $3)"};

	query_run(&query, text_argument(task_names[progress->task]), bool_argument(progress->is_keeper),
			  int64_argument(progress->damaged));
	return false;
}

typedef struct Stage
{
	bool (*step)(Progress *progress, const char *table);
	const char *table; /* in crabtel_private.expiring_tables */
} Stage;

static const Stage rollup_stages[] = {
	{.step = merge_hot_chunks},
	{.step = pack_next_scrapes},
	{.step = merge_histograms},
	{.step = record_run},
	{0},
};

/* Only packed chunks are sealed, so hot ones go first. */
static const Stage expire_stages[] = {
	{.step = merge_hot_chunks},
	{.step = seal_packed_chunks},
	{.step = delete_log_rows},
	{delete_rows, "revisions"},
	{delete_rows, "event_ids"},
	{delete_rows, "scrapes"},
	{delete_rows, "scrape_layouts"},
	{delete_rows, "series_blocks"},
	{delete_rows, "alerts"},
	{delete_rows, "runs"},
	{delete_rows, "leases"},
	{delete_rows, "jobs"},
	{delete_rows, "sealed_metrics"},
	{delete_rows, "tallies"},
	{delete_rows, "sandboxes"},
	{delete_rows, "sandbox_ledgers"},
	{.step = record_run},
	{0},
};

static const Stage *const stages[] = {[TASK_ROLLUP] = rollup_stages, [TASK_EXPIRE] = expire_stages};

void
maintenance_skip_stage(Progress *progress)
{
	progress->workspace[0] = '\0';
	if (stages[progress->task][progress->stage].step == delete_log_rows &&
		stores[++progress->store] != NULL)
		return;

	progress->stage++;
	progress->is_done = stages[progress->task][progress->stage].step == NULL;
}

/* To be run as the owner, with SPI connected, and with the lock. */
void
maintenance_step(Progress *progress)
{
	const Stage *stage = &stages[progress->task][progress->stage];

	if (!stage->step(progress, stage->table))
		maintenance_skip_stage(progress);
}

static void
step_as_owner(void *progress)
{
	Caller caller = begin_as_owner();

	maintenance_step(progress);
	end_as_owner(caller);
}

static bool
is_disk_full(int code)
{
	return code == ERRCODE_DISK_FULL;
}

/* Packing needs room and deleting does not, so a full disk must not end expire() at the first. */
static bool
step_if_there_is_room(Progress *progress)
{
	Progress next = *progress;

	if (subtransaction_try(step_as_owner, &next, is_disk_full) != 0)
	{
		maintenance_skip_stage(progress);
		return false;
	}
	*progress = next;
	return true;
}

/* Inside a transaction block a procedure cannot commit, and all steps are one transaction. */
static void
run_task(FunctionCallInfo fcinfo, Task task)
{
	bool may_commit = fcinfo->context != NULL && IsA(fcinfo->context, CallContext) &&
					  !((CallContext *) fcinfo->context)->atomic;
	Progress progress = {.task = task};
	bool lacked_room = false;

	PreventCommandIfReadOnly(psprintf("%s()", task_names[task]));
	if (is_subscriber())
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("cannot run %s() on a subscriber", task_names[task]),
				errdetail("The publisher's packing is replicated, so figures would count twice."),
				errhint("Run it on the publisher, or drop the subscription."));

	SPI_connect_ext(may_commit ? SPI_OPT_NONATOMIC : 0);
	while (!progress.is_done)
	{
		CHECK_FOR_INTERRUPTS();
		if (may_commit)
		{
			/* A step must see what the one before it did, whoever ran that. */
			SPI_commit();
			XactIsoLevel = XACT_READ_COMMITTED;
		}

		maintenance_lock(true);
		PushActiveSnapshot(GetTransactionSnapshot());
		if (task == TASK_EXPIRE && may_commit)
			lacked_room |= !step_if_there_is_room(&progress);
		else
			step_as_owner(&progress);
		PopActiveSnapshot();
	}
	SPI_finish();

	if (lacked_room)
		ereport(WARNING, errcode(ERRCODE_DISK_FULL),
				errmsg("expire() left some of its work undone, because the disk is full"),
				errhint("Make some room on the disk, and call expire() again."));
}

PG_FUNCTION_INFO_V1(crabtel_rollup);
Datum
crabtel_rollup(PG_FUNCTION_ARGS)
{
	run_task(fcinfo, TASK_ROLLUP);
	PG_RETURN_VOID();
}

PG_FUNCTION_INFO_V1(crabtel_expire);
Datum
crabtel_expire(PG_FUNCTION_ARGS)
{
	run_task(fcinfo, TASK_EXPIRE);
	PG_RETURN_VOID();
}
