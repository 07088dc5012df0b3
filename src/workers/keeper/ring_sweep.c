/*
 * ring_sweep.c
 *	  Trims the rings that nobody writes to, once crabtel.ring_size is lowered.
 *
 * Writers trim the others.  A transaction takes one page of owners.
 */
#include "postgres.h"

#include "base/id_table.h"
#include "base/settings.h"
#include "pg/query.h"
#include "workers/keeper/ring_sweep.h"
#include "workers/runtime/worker.h"

/* A sweep skips locked rings, and cannot see uncommitted ones, so sweeps repeat ever slower. */
#define FIRST_SWEEP_GAP_MS 1000
#define MAX_SWEEP_GAP_MS ((Millis) 3600 * 1000)

typedef struct Sweep
{
	int ring_size;
	Millis due;
	Millis gap;
	size_t table; /* in ring_tables */
	Id after;	  /* the last owner done */
} Sweep;

static const char *const ring_tables[] = {"lease_samples", "run_samples"};

static Sweep sweep;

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

void
ring_sweep_tick(void)
{
	if (sweep.ring_size != settings.ring_size)
		sweep = (Sweep){.ring_size = settings.ring_size, .gap = FIRST_SWEEP_GAP_MS};
	if (loop_now() >= sweep.due)
		continue_sweep();
	worker_tick_by(sweep.due);
}

void
ring_sweep_stop(void)
{
	sweep = (Sweep){0};
}
