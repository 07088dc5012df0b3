/*
 * run_sweep.c
 *	  Ends the runs whose clients have gone silent, and the leases of runners that are gone.
 */
#include "postgres.h"

#include "base/settings.h"
#include "pg/query.h"
#include "workers/keeper/run_sweep.h"
#include "workers/runtime/worker.h"

#define SWEEP_GAP_MS 5000

static void
end_silent_runs(void *unused)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.end_silent_runs($1)"};

	query_run(&query, int64_argument(settings.run_lost_after_ms));
}

/* While we were down no client could be heard, so each first gets its time to report. */
void
run_sweep_tick(void)
{
	static Millis started_at;
	static Millis swept_at;
	Millis now = loop_now();

	if (started_at == 0)
		started_at = now;
	if (now < started_at + settings.run_lost_after_ms ||
		now < swept_at + Min(SWEEP_GAP_MS, settings.run_lost_after_ms))
		return;

	worker_transact("ending silent runs", end_silent_runs, NULL);
	swept_at = now;
}
