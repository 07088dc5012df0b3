/*
 * turns.c
 *	  Shares the ingester's time among its feeds.
 *
 * A feed whose timer fires waits for a turn, in which it takes one step.  Turns go by
 * the time that each feed has used, in microseconds.  A step cannot be interrupted, and
 * no socket is served during it.  So a long one is followed by a rest, in which only
 * short ones run, and a healthy source has time to ask, to hear and to store.
 */
#include "postgres.h"

#include "workers/ingester/turns.h"
#include "workers/runtime/worker.h"

#define LONG_TURN_US 100000

/* How long short turns may keep the sockets waiting. */
#define SLICE_MS 10

static FairQueue queue;
static Millis rest_until;

/* A feed that has stored no record yet may be one that floods. */
static int64
expected_us(const Feed *feed)
{
	if (feed->methods->expected_us != NULL)
		return feed->methods->expected_us(feed);
	return feed->has_stored ? feed->commit_us : LONG_TURN_US;
}

/* What a feed's timer calls. */
void
turn_request(void *arg)
{
	Feed *feed = arg;

	fair_queue_add(&queue, &feed->turn, expected_us(feed));
}

static Waiter *
next_waiter(void)
{
	bool is_resting = loop_now() < rest_until;
	dlist_iter iter;

	dlist_foreach(iter, &queue.waiters)
	{
		if (!is_resting || waiter_at(iter)->expected < LONG_TURN_US)
			return waiter_at(iter);
	}
	return NULL;
}

/* Would anyone gain by a rest? */
static bool
has_light_feed(const List *feeds)
{
	ListCell *cell;

	foreach(cell, feeds)
	{
		if (((const Feed *) lfirst(cell))->commit_us < LONG_TURN_US)
			return true;
	}
	return false;
}

static void
take_turn(Feed *feed, const List *feeds)
{
	int64 began = feed_clock_us();
	int64 took;

	fair_queue_remove(&feed->turn);
	timer_cancel(&feed->timer);
	feed->methods->step(feed);

	took = feed_clock_us() - began;
	fair_queue_charge(&queue, &feed->turn, took);
	if (took >= LONG_TURN_US && has_light_feed(feeds))
		rest_until = Max(rest_until, loop_now() + took / 2 / 1000);
}

/* Give out turns for a moment, and see to being called again. */
void
turns_run(const List *feeds)
{
	Millis until = loop_now() + SLICE_MS;
	Waiter *next;

	for (int count = 0; (next = next_waiter()) != NULL; count++)
	{
		/* Requests that have just been started leave before a long turn. */
		if (count > 0 && (loop_now() >= until || next->expected >= LONG_TURN_US))
		{
			worker_tick_by(loop_now());
			return;
		}
		take_turn(dlist_container(Feed, turn.node, &next->node), feeds);
	}
	if (!dlist_is_empty(&queue.waiters))
		worker_tick_by(rest_until);
}
