/*
 * deferred_sweep.c
 *	  Applies the deferred writes that no writer's commit has.
 *
 * A transaction takes one page of one workspace, and the workspaces take turns.
 */
#include "postgres.h"

#include "base/id_table.h"
#include "pg/query.h"
#include "storage/common/contention.h"
#include "workers/keeper/deferred_sweep.h"
#include "workers/runtime/worker.h"

#define SWEEP_GAP_MS 1000

static Id last_workspace;
static bool has_more;
static Millis due;

/* A workspace that fails is passed over until the next sweep. */
static void
apply_next_page(void *is_at_end)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.next_deferred_workspace($1) AS workspace"};
	const char *workspace;
	Row row;

	query_run(&query, text_argument(last_workspace));
	row = query_row(0);
	workspace = row_text(&row, "workspace");
	if (workspace == NULL)
		return;

	*(bool *) is_at_end = false;
	strlcpy(last_workspace, workspace, sizeof(Id));
	has_more |= apply_deferred_page(workspace);
}

void
deferred_sweep_tick(void)
{
	bool is_at_end = true;

	if (loop_now() < due)
		return;

	worker_transact("applying deferred writes", apply_next_page, &is_at_end);
	if (is_at_end)
	{
		due = has_more ? 0 : loop_now() + SWEEP_GAP_MS;
		last_workspace[0] = '\0';
		has_more = false;
	}
	if (due <= loop_now())
		worker_tick_by(due);
}
