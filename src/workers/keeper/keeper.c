/*
 * keeper.c
 *	  The worker that looks after stored data, and starts the portal.
 */
#include "postgres.h"

#include "workers/keeper/alerting.h"
#include "workers/keeper/deferred_sweep.h"
#include "workers/keeper/ring_sweep.h"
#include "workers/keeper/rounds.h"
#include "workers/keeper/run_sweep.h"
#include "workers/keeper/shipper.h"
#include "workers/runtime/worker.h"

PGDLLEXPORT void crabtel_keeper_main(Datum unused);

static void
keeper_tick(void)
{
	registry_keep_portal_running();
	alerting_tick();
	shipper_tick();
	rounds_tick();
	ring_sweep_tick();
	deferred_sweep_tick();
	run_sweep_tick();
}

static void
keeper_stop(void)
{
	ring_sweep_stop();
	rounds_stop();
	alerting_stop();
	shipper_stop();
}

void
crabtel_keeper_main(Datum unused)
{
	static const Worker keeper = {
		.id = WORKER_KEEPER,
		.synchronous_commit = "local",
		.tick = keeper_tick,
		.stop = keeper_stop,
	};

	worker_main(&keeper);
}
