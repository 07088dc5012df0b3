/*
 * rounds.c
 *	  Runs rollup() and expire(), unless something else, such as pg_cron, has done so lately.
 */
#include "postgres.h"

#include "base/settings.h"
#include "pg/query.h"
#include "storage/maintenance/maintenance.h"
#include "workers/keeper/rounds.h"
#include "workers/runtime/worker.h"

/* One go at each task. */
typedef struct Round
{
	Millis began; /* 0 before the first */
	bool is_under_way;
	bool is_task_chosen;
	Millis not_before;
	Progress progress;
} Round;

static Round current_round;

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

void
rounds_tick(void)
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

void
rounds_stop(void)
{
	current_round = (Round){0};
}
