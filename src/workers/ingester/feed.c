/*
 * feed.c
 *	  A source at work: what files, streams and polls share.
 */
#include "postgres.h"

#include "common/pg_prng.h"
#include "miscadmin.h"
#include "utils/timestamp.h"

#include "pg/query.h"
#include "workers/ingester/feed.h"
#include "workers/runtime/worker.h"

#define FIRST_RETRY_MS 250
#define MAX_RETRY_MS 5000
#define LOGIN_RETRY_MS 30000

typedef struct Commit
{
	Feed *feed;
	FeedWork work;
	bool is_done;
	int64 accepted;
} Commit;

static const char *const state_names[] = {
	[FEED_CONNECTING] = "connecting", [FEED_WAITING] = "waiting", [FEED_FOLLOWING] = "following",
	[FEED_CONNECTED] = "connected",	  [FEED_BLOCKED] = "blocked", [FEED_RETRYING] = "retrying",
	[FEED_POLLING] = "polling",
};

void
feed_step_in(Feed *feed, Millis delay)
{
	timer_set_by(&feed->timer, loop_now() + delay);
}

/* News for a feed that the database has turned away waits for its retry. */
void
feed_wake(void *feed)
{
	if (!((Feed *) feed)->is_blocked)
		feed_step_in(feed, 0);
}

/* Close the connection, and step again after a pause that doubles. */
void
feed_fail(Feed *feed, Fault fault)
{
	Millis pause = Min((Millis) FIRST_RETRY_MS << Min(feed->failures, 10), MAX_RETRY_MS);

	if (fault_is_news(&fault, &feed->logged_faults))
		ereport(LOG, errmsg("crabtel could not read source \"%s\": %s", feed->name,
							fault_message(&fault)));

	worker_status.failed++;
	feed->failures++;
	feed->status.state = FEED_RETRYING;
	feed->status.fault = fault;
	feed->methods->disconnect(feed);

	/* Refused logins are slow to repeat, so as not to get us banned. */
	if (fault.code == FAULT_LOGIN)
		pause = LOGIN_RETRY_MS;
	timer_set(&feed->timer,
			  loop_now() + (Millis) pg_prng_uint64_range(&pg_global_prng_state, pause / 2, pause));
}

/* Find the lease to go through, if the source has one.  Returns false if the feed has failed. */
bool
feed_find_route(Feed *feed, SshHost **via)
{
	LeaseHost *host = lease_host_find(feed->via_lease_id);
	Fault fault = {0};

	*via = host ? &host->ssh : NULL;
	if (feed->via_lease == NULL || host != NULL)
		return true;

	fault_set(&fault, FAULT_CONFIG, "via_lease \"%s\" is not an active lease with a host",
			  feed->via_lease);
	feed_fail(feed, fault);
	return false;
}

static void
run_commit(void *arg)
{
	static KeptQuery claim = {.sql = "SELECT crabtel_private.claim_source($1, $2) AS claimed"};
	static KeptQuery count = {.sql = "SELECT crabtel_private.count_records($1, $2, $3, $4)"};
	Commit *commit = arg;
	Feed *feed = commit->feed;
	Intake intake = {.kind = feed->kind,
					 .source = feed->name,
					 .workspace = feed->workspace,
					 .began_at = GetCurrentTimestamp()};
	Row row;

	/* A source that was given a workspace stays in it, whatever its records say. */
	if (strcmp(feed->workspace, "default") == 0)
		intake.role = GetUserId();

	query_run(&claim, text_argument(feed->id), text_argument(feed->digest));
	row = query_row(0);
	if (!row_bool(&row, "claimed"))
		return;

	commit->work(feed, &intake);
	intake_finish(&intake);
	if (intake.accepted + intake.rejected > 0)
		query_run(&count, text_argument(feed->id), int64_argument(intake.accepted),
				  int64_argument(intake.rejected), int64_argument(intake.past_retention));
	commit->accepted = intake.accepted;
	commit->is_done = true;
}

/*
 * Run "work" in a transaction, unless the source has changed.  If this returns
 * false nothing was stored, and the feed steps again after a pause.
 */
bool
feed_commit(Feed *feed, FeedWork work)
{
	Commit commit = {.feed = feed, .work = work};
	Outcome outcome = worker_transact("ingesting", run_commit, &commit);

	feed->is_blocked = outcome != OUTCOME_COMMITTED || !commit.is_done;
	feed->blockage = outcome != OUTCOME_COMMITTED ? worker_status.last_error : (Fault){0};
	if (feed->is_blocked)
		timer_set(&feed->timer, loop_now() + WORKER_RETRY_MS);
	else
		worker_status.processed += commit.accepted;
	return !feed->is_blocked;
}

static FeedStatus
current_status(const Feed *feed)
{
	FeedStatus status = feed->status;

	if (feed->is_blocked)
	{
		status.state = FEED_BLOCKED;
		status.fault = feed->blockage;
	}
	return status;
}

static bool
has_news(const Feed *feed)
{
	FeedStatus status = current_status(feed);

	return !feed->was_reported || status.skipped > 0 || status.state != feed->reported.state ||
		   status.lag_bytes != feed->reported.lag_bytes ||
		   !fault_equal(&status.fault, &feed->reported.fault);
}

static void
store_reports(void *feeds)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.report_source($1, $2, $3, $4, $5, $6) AS stored"};
	ListCell *cell;

	foreach(cell, (List *) feeds)
	{
		Feed *feed = lfirst(cell);
		FeedStatus status = current_status(feed);
		const char *code = fault_code_name(status.fault.code);
		Row row;

		query_run(&query, text_argument(feed->id), text_argument(state_names[status.state]),
				  text_argument(code), text_argument(code ? fault_message(&status.fault) : NULL),
				  int64_argument(status.lag_bytes), int64_argument(status.skipped));
		row = query_row(0);
		feed->was_reported = row_bool(&row, "stored");
	}
}

/* Bring source_status up to date. */
void
feeds_report(List *feeds)
{
	List *changed = NIL;
	ListCell *cell;
	bool committed;

	foreach(cell, feeds)
	{
		if (has_news(lfirst(cell)))
			changed = lappend(changed, lfirst(cell));
	}
	if (changed == NIL)
		return;

	committed =
		worker_transact("reporting on sources", store_reports, changed) == OUTCOME_COMMITTED;
	foreach(cell, changed)
	{
		Feed *feed = lfirst(cell);

		feed->was_reported &= committed;
		if (feed->was_reported)
			feed->status.skipped = 0;
		feed->reported = current_status(feed);
	}
}
