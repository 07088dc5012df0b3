/*
 * pod_feed.c
 *	  Meters the pods that a mitos source has listed.
 *
 * This feed runs beside the one that polls the list, so neither waits for the other.
 * Each round queues the pods, and a few lanes ask them.  Pods that failed last time
 * may use only half of the lanes, so that dead ones do not hold up the living.
 *
 * A list names the addresses, so they are confined to the source's networks, and are
 * never sent its token.
 */
#include "postgres.h"

#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "ingest/kinds/forkd_node.h"
#include "pg/query.h"
#include "pg/subtransaction.h"
#include "transport/http/http_call.h"
#include "workers/ingester/feed.h"
#include "workers/ingester/room.h"

#define LANES 16
#define MAX_POD_TIMEOUT_MS 5000

/* Enough for a node's forkd, which is the endpoint of sandboxes that have no pod. */
#define MAX_REPORT_BYTES (1024 * 1024)

/* Answers that come this close together share a transaction. */
#define GATHER_MS 20

typedef struct Pod
{
	Id endpoint;
	char *sandboxes; /* those that it may report on, as SQL wrote them */
	bool is_listed;
	bool is_in_lane;
	dlist_node in_queue; /* valid if "is_queued" */
	bool is_queued;
	Fault *fault; /* of its latest answer, or NULL */
} Pod;

typedef struct Lane
{
	Feed *feed;
	Pod *pod; /* NULL if the lane is free */
	TimestampTz asked_at;
	HttpCall call;
	bool is_incomplete; /* its report lacks a sandbox */
	Room room;
} Lane;

typedef struct PodFeed
{
	Feed feed;
	Millis due;
	HTAB *pods;
	dlist_head working_queue;
	dlist_head failing_queue;
	Fault doubt; /* about the list */
	bool has_news;
	Lane lanes[LANES];
} PodFeed;

static bool
has_result(const Lane *lane)
{
	return lane->pod != NULL && !http_is_under_way(&lane->call);
}

static void
on_answer(void *lane)
{
	if (!((Lane *) lane)->feed->is_blocked)
		feed_step_in(((Lane *) lane)->feed, GATHER_MS);
}

static bool
admit_answer(void *lane, size_t length, Fault *fault)
{
	return room_grow(&((Lane *) lane)->room, (int64) length) ||
		   fault_set(fault, FAULT_RESOURCES, "the answers of other sources hold all memory");
}

static void
note_outcome(PodFeed *self, Pod *pod, const Fault *fault)
{
	self->has_news |= pod->fault != NULL || fault != NULL;
	if (pod->fault != NULL)
		pfree(pod->fault);
	pod->fault = fault ? MemoryContextAlloc(self->feed.memory, sizeof(Fault)) : NULL;
	if (fault != NULL)
		*pod->fault = *fault;
}

static void
note_listed(PodFeed *self, const Row *row)
{
	bool found;
	Pod *pod = id_table_enter(self->pods, row_text(row, "endpoint"), sizeof(Pod), &found);
	char *sandboxes = MemoryContextStrdup(self->feed.memory, row_text(row, "sandboxes"));

	if (pod->sandboxes != NULL)
		pfree(pod->sandboxes);
	pod->sandboxes = sandboxes;
	pod->is_listed = true;
}

static void
load_pods(Feed *feed, Intake *intake)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.pods_to_meter($1, $2)"};
	PodFeed *self = (PodFeed *) feed;
	uint64 count = query_run(&query, text_argument(feed->workspace), text_argument(feed->name));
	List *pods = id_table_entries(self->pods);
	ListCell *cell;

	foreach(cell, pods)
		((Pod *) lfirst(cell))->is_listed = false;
	self->doubt.code = FAULT_NONE;

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);

		if (row_text(&row, "problem") == NULL)
			note_listed(self, &row);
		else
			fault_set(&self->doubt, FAULT_BAD_OUTPUT, "%s", row_text(&row, "problem"));
	}
}

static void
forget_pod(PodFeed *self, Pod *pod)
{
	if (pod->is_queued)
		dlist_delete(&pod->in_queue);
	if (pod->sandboxes != NULL)
		pfree(pod->sandboxes);
	note_outcome(self, pod, NULL);
	hash_search(self->pods, pod->endpoint, HASH_REMOVE, NULL);
}

/* Pods that the last round has not reached keep their places. */
static bool
begin_round(PodFeed *self)
{
	List *pods;
	ListCell *cell;

	if (!feed_commit(&self->feed, load_pods))
		return false;

	pods = id_table_entries(self->pods);
	foreach(cell, pods)
	{
		Pod *pod = lfirst(cell);

		if (!pod->is_listed && !pod->is_in_lane)
			forget_pod(self, pod);
		else if (!pod->is_in_lane && !pod->is_queued)
		{
			dlist_push_tail(pod->fault ? &self->failing_queue : &self->working_queue,
							&pod->in_queue);
			pod->is_queued = true;
		}
	}

	/* The list usually starts the next round.  While it is late, metering goes on without it. */
	self->due = loop_now() + 2 * self->feed.poll_interval;
	self->has_news = true;
	return true;
}

static void
ask(PodFeed *self, Lane *lane, dlist_head *queue)
{
	Pod *pod = dlist_container(Pod, in_queue, dlist_pop_head_node(queue));

	pod->is_queued = false;
	pod->is_in_lane = true;
	lane->pod = pod;
	lane->asked_at = GetCurrentTimestamp();
	if (!http_start(&lane->call,
					&(HttpRequest){.url = psprintf("http://%s/v1/metering", pod->endpoint),
								   .timeout = Min(self->feed.timeout, MAX_POD_TIMEOUT_MS),
								   .max_bytes = MAX_REPORT_BYTES,
								   .admit = admit_answer,
								   .is_sent_once = true,
								   .networks = self->feed.networks}))
		on_answer(lane);
}

static void
fill_lanes(PodFeed *self)
{
	for (int i = 0; i < LANES; i++)
	{
		Lane *lane = &self->lanes[i];

		if (lane->pod != NULL)
			continue;
		if (i < LANES / 2 && !dlist_is_empty(&self->failing_queue))
			ask(self, lane, &self->failing_queue);
		else if (!dlist_is_empty(&self->working_queue))
			ask(self, lane, &self->working_queue);
	}
}

static void
store_result(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.store_pod_report("
									 "($1, $2, 'source', $3), $4, $5::text[], $6) AS missing"};
	Lane *lane = arg;
	HttpCall *call = &lane->call;
	Argument report = {.type = JSONBOID, .is_null = true};
	Row row;

	if (call->fault.code == FAULT_NONE)
	{
		const char *problem = metering_report_read(
			(Span){call->answer ? call->answer : "", call->length}, &report.value, &report.is_null);

		if (problem != NULL)
			fault_set(&call->fault, FAULT_BAD_OUTPUT, "the report of %s was rejected: %s",
					  call->where, problem);
	}

	query_run(&query, text_argument(lane->feed->workspace), text_argument(lane->feed->name),
			  time_argument(lane->asked_at), text_argument(lane->pod->endpoint),
			  text_argument(lane->pod->sandboxes), report);
	row = query_row(0);
	lane->is_incomplete = row_int64(&row, "missing") > 0;
}

static bool
is_lasting(int sqlerrcode)
{
	return !error_is_passing(sqlerrcode);
}

/* A report that raises an error costs no other its place. */
static void
store_results(Feed *feed, Intake *intake)
{
	PodFeed *self = (PodFeed *) feed;

	for (int i = 0; i < LANES; i++)
	{
		Lane *lane = &self->lanes[i];
		int code = has_result(lane) ? subtransaction_try(store_result, lane, is_lasting) : 0;

		if (code != 0)
			fault_set(&lane->call.fault, FAULT_STORE,
					  "the database refused the report of %s (SQLSTATE %s)", lane->call.where,
					  unpack_sql_state(code));
	}
}

static void
free_lane(Lane *lane)
{
	http_end(&lane->call);
	room_release(&lane->room);
	if (lane->pod != NULL)
		lane->pod->is_in_lane = false;
	lane->pod = NULL;
}

static bool
commit_results(PodFeed *self)
{
	bool has_any = false;

	for (int i = 0; i < LANES; i++)
		has_any |= has_result(&self->lanes[i]);
	if (has_any && !feed_commit(&self->feed, store_results))
		return false;

	for (int i = 0; i < LANES; i++)
	{
		Lane *lane = &self->lanes[i];
		Fault *fault = &lane->call.fault;

		if (!has_result(lane))
			continue;
		if (lane->is_incomplete)
			fault_set(fault, FAULT_BAD_OUTPUT, "the report of %s lacks a sandbox listed there",
					  lane->call.where);
		note_outcome(self, lane->pod, fault->code != FAULT_NONE ? fault : NULL);
		free_lane(lane);
	}
	return true;
}

/* The source's status counts the pods that fail, and tells of one. */
static void
sum_up_faults(PodFeed *self)
{
	Fault *summary = &self->feed.status.fault;
	List *pods = id_table_entries(self->pods);
	const Fault *example = NULL;
	int count = 0;
	ListCell *cell;

	foreach(cell, pods)
	{
		const Fault *fault = ((Pod *) lfirst(cell))->fault;

		count += fault != NULL;
		example = example ? example : fault;
	}

	*summary = self->doubt;
	if (example != NULL)
		fault_set(summary, example->code, "%d of %d pods could not be metered; %s", count,
				  list_length(pods), example->message);
	list_free(pods);
	self->has_news = false;
}

static void
pod_feed_step(Feed *feed)
{
	PodFeed *self = (PodFeed *) feed;

	if (!commit_results(self) || (loop_now() >= self->due && !begin_round(self)))
		return;
	if (self->has_news)
		sum_up_faults(self);
	fill_lanes(self);
	timer_set_by(&feed->timer, self->due);
}

static int64
pod_feed_expected_us(const Feed *feed)
{
	return feed->commit_us;
}

/* Begin a round now, because the list is new. */
void
pod_feed_hasten(Feed *feed)
{
	((PodFeed *) feed)->due = 0;
	feed_wake(feed);
}

static void
pod_feed_open(Feed *feed)
{
	PodFeed *self = (PodFeed *) feed;

	self->due = loop_now() + feed->poll_interval;
	self->pods = id_table_create("crabtel pods", sizeof(Pod), feed->memory);
	for (int i = 0; i < LANES; i++)
	{
		Lane *lane = &self->lanes[i];

		*lane = (Lane){.feed = feed, .call = {.done = on_answer, .arg = lane}};
		room_open(&lane->room, feed->workspace, NULL, NULL);
	}
}

static void
pod_feed_disconnect(Feed *feed)
{
	for (int i = 0; i < LANES; i++)
		free_lane(&((PodFeed *) feed)->lanes[i]);
}

static void
pod_feed_close(Feed *feed)
{
	for (int i = 0; i < LANES; i++)
		room_close(&((PodFeed *) feed)->lanes[i].room);
}

const FeedMethods pod_feed_methods = {
	.size = sizeof(PodFeed),
	.open = pod_feed_open,
	.step = pod_feed_step,
	.expected_us = pod_feed_expected_us,
	.disconnect = pod_feed_disconnect,
	.close = pod_feed_close,
};
