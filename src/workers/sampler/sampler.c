/*
 * sampler.c
 *	  The worker that samples every active Linux lease over SSH, and the
 *	  processes that sandboxes name.
 *
 * No transaction is open while a lease is being waited on.
 */
#include "postgres.h"

#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "pg/query.h"
#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"
#include "workers/sampler/lease_watch.h"
#include "workers/sampler/metric_queue.h"
#include "workers/sampler/process_rounds.h"

PGDLLEXPORT void crabtel_sampler_main(Datum unused);

static HTAB *watches;
static Subscription run_changes = {.topic = TOPIC_RUNS};

static void
drop_ended_watches(void)
{
	List *all = id_table_entries(watches);
	ListCell *cell;

	foreach(cell, all)
	{
		LeaseWatch *watch = lfirst(cell);
		const LeaseHost *host = lease_host_find(watch->id);

		if (host == NULL || !host->is_sampled)
		{
			watch_stop(watch);
			outbox_discard(&watch->outbox);
			hash_search(watches, watch->id, HASH_REMOVE, NULL);
		}
	}
}

static void
start_new_and_changed_watches(void)
{
	List *hosts = lease_hosts_all();
	ListCell *cell;

	foreach(cell, hosts)
	{
		LeaseHost *host = lfirst(cell);
		uint64 revision = lease_host_route_revision(host);
		LeaseWatch *watch;
		bool found;

		if (!host->is_sampled)
			continue;

		watch = id_table_enter(watches, host->id, sizeof(LeaseWatch), &found);
		if (watch->route_revision != revision)
		{
			/* It may be a new lease with an old id. */
			watch->outbox.fault_is_stored = false;
			watch_start(watch, host);
		}
		watch->route_revision = revision;
		if (!found)
			subscription_hasten(&run_changes);
	}
}

/* Learn which leases have runs to feed, and which of those lack a snapshot. */
static void
load_open_runs(void *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.leases_with_open_runs"};
	uint64 count = query_run_with(&query, NULL, 0);
	List *all = id_table_entries(watches);
	ListCell *cell;

	/* A backlog may belong to a run that has ended since. */
	foreach(cell, all)
	{
		Outbox *outbox = &((LeaseWatch *) lfirst(cell))->outbox;

		outbox->feeds_runs &= outbox->samples != NIL;
	}

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		LeaseWatch *watch = id_table_find(watches, row_text(&row, "lease_id"));
		bool has_all;
		TimestampTz wanted_at =
			DatumGetTimestampTz(row_value(&row, "snapshot_wanted_at", TIMESTAMPTZOID, &has_all));

		if (watch == NULL)
			continue;
		watch->outbox.feeds_runs = true;
		if (!has_all && wanted_at != watch->snapshot_asked_for)
		{
			watch->snapshot_asked_for = wanted_at;
			watch_take_snapshot(watch);
		}
	}
}

static void
sampler_tick(void)
{
	if (lease_hosts_refresh())
	{
		drop_ended_watches();
		start_new_and_changed_watches();
		process_rounds_reload();
	}
	subscription_follow(&run_changes, "reading runs", load_open_runs, NULL);
	process_rounds_tick(watches);
	outboxes_deliver();
	metric_queue_deliver();
}

static void
sampler_settings_changed(void)
{
	List *all = id_table_entries(watches);
	ListCell *cell;

	foreach(cell, all)
		watch_apply_settings(lfirst(cell));
	process_rounds_apply_settings();
}

static void
sampler_stop(void)
{
	lease_hosts_clear();
	drop_ended_watches();
	process_rounds_clear();
	metric_queue_clear();
}

void
crabtel_sampler_main(Datum unused)
{
	/* A sample lost in a crash is not worth a wait for the disk. */
	static const Worker sampler = {
		.id = WORKER_SAMPLER,
		.synchronous_commit = "off",
		.tick = sampler_tick,
		.settings_changed = sampler_settings_changed,
		.stop = sampler_stop,
	};

	watches = id_table_create("crabtel lease watches", sizeof(LeaseWatch), TopMemoryContext);
	worker_main(&sampler);
}
