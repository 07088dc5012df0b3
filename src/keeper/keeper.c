/*
 * keeper.c
 *	  The worker that looks after stored data.
 *
 * It runs rollup() and expire() unless something else, such as pg_cron, has done
 * so lately.  It also evaluates alerts, ships history, and starts the portal.
 *
 * Writers trim the rings that they write to.  When crabtel.ring_size is
 * lowered, the keeper sweeps the others, a page of owners per transaction.
 */
#include "postgres.h"

#include "base/id_table.h"
#include "base/settings.h"
#include "keeper/alerting.h"
#include "keeper/shipper.h"
#include "store/query.h"
#include "upkeep/maintenance.h"
#include "worker/worker.h"

/* A sweep skips locked rings, and cannot see uncommitted ones, so sweeps repeat ever slower. */
#define FIRST_SWEEP_GAP_MS 1000
#define MAX_SWEEP_GAP_MS ((Millis) 3600 * 1000)

PGDLLEXPORT void crabtel_keeper_main(Datum unused);

typedef struct Sweep
{
	int ring_size;
	Millis due;
	Millis gap;
	size_t table; /* in ring_tables */
	Id after;	  /* the last owner done */
} Sweep;

static const char *const ring_tables[] = {"lease_samples", "run_samples"};

/* One go at each task. */
typedef struct Round
{
	Millis began; /* 0 before the first */
	bool is_under_way;
	bool is_task_chosen;
	Millis not_before;
	Progress progress;
} Round;

static Sweep sweep;
static Round current_round;

static void
trim_page(void *last_owner)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.trim_rings($1, $2, $3) AS last_owner"};
	Row row;
	const char *last;

	query_run(&query, text_argument(ring_tables[sweep.table]), text_argument(sweep.after),
			  {.type = INT4OID, .value = Int32GetDatum(sweep.ring_size)});
	row = query_row(0);
	last = row_text(&row, "last_owner");
	strlcpy(last_owner, last ? last : "", sizeof(Id));
}

static void
continue_sweep(void)
{
	Id last_owner;

	if (worker_transact("trimming rings", trim_page, last_owner) != OUTCOME_COMMITTED)
	{
		sweep.due = loop_now() + WORKER_RETRY_MS;
		return;
	}

	strlcpy(sweep.after, last_owner, sizeof(Id));
	worker_status.processed++;
	if (last_owner[0] == '\0' && ++sweep.table == lengthof(ring_tables))
	{
		sweep.table = 0;
		sweep.due = loop_now() + sweep.gap;
		sweep.gap = Min(sweep.gap * 2, MAX_SWEEP_GAP_MS);
	}
}

static bool
is_task_due(Task task)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.is_left_to_keeper($1, $2) AS is_due"};
	Row row;

	query_run(&query, text_argument(task_names[task]),
			  int64_argument(settings.maintenance_interval_ms));
	row = query_row(0);
	return row_bool(&row, "is_due");
}

static void
take_step(void *arg)
{
	Round *next = arg;

	if (!next->is_task_chosen && !is_task_due(next->progress.task))
		next->progress.is_done = true;
	else if (maintenance_lock(false))
	{
		next->is_task_chosen = true;
		maintenance_step(&next->progress);
	}
	else
		next->not_before = loop_now() + WORKER_RETRY_MS;
}

static void
begin_task(Task task)
{
	current_round.is_under_way = task < TASK_COUNT;
	current_round.is_task_chosen = false;
	current_round.progress = (Progress){.task = task, .is_keeper = true};
}

/* A stage that a lock or an error is in the way of is left for the next round. */
static void
continue_round(void)
{
	Round next = current_round;

	if (worker_transact("maintaining history", take_step, &next) == OUTCOME_COMMITTED)
		current_round = next;
	else
		maintenance_skip_stage(&current_round.progress);

	if (current_round.progress.is_done)
		begin_task(current_round.progress.task + 1);
}

static void
maintain_history(void)
{
	Millis interval = settings.maintenance_interval_ms;

	if (interval == 0)
		return;

	if (!current_round.is_under_way &&
		(current_round.began == 0 || loop_now() >= current_round.began + interval))
	{
		current_round.began = loop_now();
		begin_task(0);
	}
	if (current_round.is_under_way && loop_now() >= current_round.not_before)
		continue_round();
	worker_tick_by(current_round.is_under_way ? current_round.not_before
											  : current_round.began + interval);
}

static void
keeper_tick(void)
{
	registry_keep_portal_running();
	alerting_tick();
	shipper_tick();
	maintain_history();
	if (sweep.ring_size != settings.ring_size)
		sweep = (Sweep){.ring_size = settings.ring_size, .gap = FIRST_SWEEP_GAP_MS};
	if (loop_now() >= sweep.due)
		continue_sweep();
	worker_tick_by(sweep.due);
}

static void
keeper_stop(void)
{
	sweep = (Sweep){0};
	current_round = (Round){0};
	alerting_stop();
	shipper_stop();
}

void
crabtel_keeper_main(Datum unused)
{
	static const Job keeper = {
		.id = WORKER_KEEPER,
		.synchronous_commit = "local",
		.tick = keeper_tick,
		.stop = keeper_stop,
	};

	worker_main(&keeper);
}
