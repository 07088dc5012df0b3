/*
 * ingester.c
 *	  The worker that reads every enabled source.
 *
 * Each source is a feed, which works in steps from its own timer.  A source that
 * changes gets a new feed; where it had got to is in the database.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "pg/query.h"
#include "workers/ingester/feed.h"
#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"

#define REPORT_INTERVAL_MS 250

PGDLLEXPORT void crabtel_ingester_main(Datum unused);

static List *feeds;
static Subscription source_changes = {.topic = TOPIC_SOURCES};
static Subscription control_changes = {.topic = TOPIC_CONTROLS};
static Millis next_report;

static void
on_feed_timer(void *feed)
{
	((Feed *) feed)->methods->step(feed);
}

static uint64
route_revision(const Feed *feed)
{
	return lease_host_route_revision(lease_host_find(feed->via_lease_id));
}

static void
start_feed(const Row *source)
{
	const Kind *kind = kind_named(row_text(source, "kind"));
	const FeedMethods *methods = kind->take_document		? &poll_feed_methods
								 : row_text(source, "host") ? &stream_feed_methods
															: &file_feed_methods;
	MemoryContext memory =
		AllocSetContextCreate(TopMemoryContext, "crabtel feed", ALLOCSET_SMALL_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Feed *feed = palloc0(methods->size);

	*feed = (Feed){
		.methods = methods,
		.memory = memory,
		.id = row_text(source, "id"),
		.name = row_text(source, "name"),
		.digest = row_text(source, "digest"),
		.kind = kind,
		.location = row_text(source, "location"),
		.host = row_text(source, "host"),
		.port = (int) row_int64(source, "port"),
		.via_lease = row_text(source, "via_lease"),
		.via_lease_id = row_text(source, "via_lease_id"),
		.workspace = row_text(source, "workspace_id"),
		.poll_interval = row_int64(source, "poll_ms"),
		.idle_timeout = row_int64(source, "idle_timeout_ms"),
		.timeout = row_int64(source, "timeout_ms"),
		.max_bytes = row_int64(source, "max_bytes"),
		.series_limit = row_int64(source, "series_limit"),
		.token_path = row_text(source, "token_path"),
		.ca_path = row_text(source, "ca_path"),
		.timer = {.fire = on_feed_timer, .arg = feed},
	};
	feed->route_revision = route_revision(feed);

	MemoryContextSwitchTo(TopMemoryContext);
	feeds = lappend(feeds, feed);
	MemoryContextSwitchTo(caller);
	feed_step_in(feed, 0);
}

static Feed *
find_feed(const char *id)
{
	ListCell *cell;

	foreach(cell, feeds)
	{
		if (strcmp(((Feed *) lfirst(cell))->id, id) == 0)
			return lfirst(cell);
	}
	return NULL;
}

static void
stop_feeds_except(List *kept)
{
	ListCell *cell;

	foreach(cell, feeds)
	{
		Feed *feed = lfirst(cell);

		if (list_member_ptr(kept, feed))
			continue;
		feed->methods->disconnect(feed);
		timer_cancel(&feed->timer);
		MemoryContextDelete(feed->memory);
		feeds = foreach_delete_current(feeds, cell);
	}
}

static void
load_sources(void *is_waiting)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.enabled_sources"};
	uint64 count = query_run_with(&query, NULL, 0);
	List *unchanged = NIL;
	List *to_start = NIL;
	ListCell *cell;

	for (uint64 i = 0; i < count; i++)
	{
		Row source = query_row(i);
		Feed *feed = find_feed(row_text(&source, "id"));

		if (row_bool(&source, "is_being_restored"))
			*(bool *) is_waiting = true;
		else if (feed != NULL && strcmp(feed->digest, row_text(&source, "digest")) == 0)
			unchanged = lappend(unchanged, feed);
		else
			to_start = lappend_int(to_start, (int) i);
	}

	stop_feeds_except(unchanged);
	foreach(cell, to_start)
	{
		Row source = query_row(lfirst_int(cell));

		start_feed(&source);
	}
}

static void
drop_outdated_routes(void)
{
	ListCell *cell;

	foreach(cell, feeds)
	{
		Feed *feed = lfirst(cell);

		if (feed->route_revision != route_revision(feed))
		{
			feed->route_revision = route_revision(feed);
			feed->methods->disconnect(feed);
			feed_wake(feed);
		}
	}

	/* A slug may stand for another lease now. */
	subscription_hasten(&source_changes);
}

/* Sending does not wait.  It comes before the commit, so a failed commit repeats a control. */
static void
take_controls(void *unused)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.take_controls($1)"};
	ArrayBuildState *connected = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ListCell *cell;
	uint64 count;

	foreach(cell, feeds)
	{
		const Feed *feed = lfirst(cell);

		if (feed->status.state == FEED_CONNECTED)
			array_append_value(connected, text_argument(feed->id).value);
	}

	count = query_run(&query, array_argument(connected));
	for (uint64 i = 0; i < count; i++)
	{
		Row control = query_row(i);
		Feed *feed = find_feed(row_text(&control, "source_id"));

		feed->methods->send(feed, psprintf("%s\n", row_text(&control, "line")));
	}
}

static void
ingester_tick(void)
{
	bool is_waiting = false;

	if (lease_hosts_refresh())
		drop_outdated_routes();

	subscription_follow(&source_changes, "reading sources", load_sources, &is_waiting);
	if (is_waiting)
		subscription_retry(&source_changes);
	subscription_follow(&control_changes, "sending controls", take_controls, NULL);

	if (loop_now() >= next_report)
	{
		feeds_report(feeds);
		next_report = loop_now() + REPORT_INTERVAL_MS;
	}
	if (feeds != NIL)
		worker_tick_by(next_report);
}

/* The folder that a failing source lacked may be listed now. */
static void
ingester_settings_changed(void)
{
	ListCell *cell;

	foreach(cell, feeds)
		feed_wake(lfirst(cell));
}

static void
ingester_stop(void)
{
	stop_feeds_except(NIL);
	lease_hosts_clear();
	subscription_retry(&source_changes);
}

void
crabtel_ingester_main(Datum unused)
{
	/* What was read from a socket, or from a file deleted since, cannot be read again. */
	static const Worker ingester = {
		.id = WORKER_INGESTER,
		.synchronous_commit = "local",
		.tick = ingester_tick,
		.settings_changed = ingester_settings_changed,
		.stop = ingester_stop,
	};

	worker_main(&ingester);
}
