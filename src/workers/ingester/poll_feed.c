/*
 * poll_feed.c
 *	  Asks a URL, or reads a file, for a whole document at each interval.
 *
 * A round gathers all pages before anything is stored, so no transaction waits for
 * the network.  While the database takes nothing, the round is kept and none begins.
 *
 * The pages count against the memory budget of room.c.  A round that outgrows what is
 * free is abandoned, and begins again once its memory is reserved.
 */
#include "postgres.h"

#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/allowed_file.h"
#include "formats/text/unpack.h"
#include "transport/http/http_call.h"
#include "workers/ingester/feed.h"
#include "workers/ingester/room.h"

#define MAX_PAGES 1000

/* After a failure the pause is the interval, but no more than this; it then doubles twice. */
#define MAX_FIRST_PAUSE_MS 15000

/* A round may keep others waiting for memory for its timeout, but no longer than this. */
#define MAX_HOLD_MS 30000
#define HOLD_CHECK_MS 250

/* For a guess at how long a document will take to store. */
#define BYTES_PER_MICROSECOND 100

typedef struct Round
{
	MemoryContext memory; /* NULL between rounds */
	Millis began;
	TimestampTz began_at;
	Poll poll;
	char *url; /* of the latest page */
	int page_count;
	bool has_answer; /* in the call, and not yet among the pages */
	StringInfoData pages;
	int64 most_bytes; /* that it has wanted to hold */
	bool lacks_room;
	Fault fault;
	Millis retry_after;
	Fault rejects; /* what to show if some records were rejected */
	bool has_only_rejects;
} Round;

typedef struct PollFeed
{
	Feed feed;
	HttpCall call;
	Relay *relay;
	Millis due;
	Room room;
	int64 expected_bytes; /* of the next round */
	Millis waiting_since; /* for those */
	Round round;
} PollFeed;

/* The location, with the kind's own path where that was left out. */
static char *
first_url(const Feed *feed)
{
	const char *usual = feed->kind->usual_path;
	const char *host = strstr(feed->location, "://") + strlen("://");
	const char *path = host + strcspn(host, "/?");
	const char *query = path + strcspn(path, "?");
	const char *end = query;

	while (end > path && end[-1] == '/')
		end--;
	if (end > path && !feed->kind->needs_usual_path)
		return feed->location;
	if ((size_t) (end - path) >= strlen(usual) &&
		strncmp(end - strlen(usual), usual, strlen(usual)) == 0)
		end -= strlen(usual);
	return psprintf("%.*s%s%s", (int) (end - feed->location), feed->location, usual, query);
}

/* Returns false, with a fault, if the round may not hold so many bytes. */
static bool
make_room(PollFeed *self, int64 bytes, Fault *fault)
{
	Round *round = &self->round;

	round->most_bytes = Max(round->most_bytes, bytes);
	if (bytes > self->feed.max_bytes)
		return fault_set(fault, FAULT_TOO_LARGE, "the document is larger than max_bytes, %lld",
						 (long long) self->feed.max_bytes);

	round->lacks_room = !room_grow(&self->room, bytes);
	return !round->lacks_room || fault_set(fault, FAULT_RESOURCES, "no memory is free for it");
}

static bool
admit_answer(void *arg, size_t length, Fault *fault)
{
	PollFeed *self = arg;

	return make_room(self, self->round.pages.len + (int64) length, fault);
}

/* The bytes may be a .gz file, or UTF-16.  A page that cannot be had whole adds nothing. */
static bool
add_page(PollFeed *self, const char *data, size_t length)
{
	Round *round = &self->round;
	Unpacker *unpacker = unpacker_create();
	int start = round->pages.len;
	bool has_more;

	unpacker_feed(unpacker, data, length);
	do
		has_more = unpacker_read(unpacker, &round->pages, round->pages.len + 1);
	while (make_room(self, round->pages.len, &round->fault) && has_more);

	if (round->fault.code == FAULT_NONE && unpacker_problem(unpacker, true) != NULL)
		fault_set(&round->fault, FAULT_BAD_OUTPUT, "%s", unpacker_problem(unpacker, true));

	if (round->fault.code != FAULT_NONE)
		round->pages.len = start;
	return round->fault.code == FAULT_NONE;
}

/* Unpacking is work, and waits for the feed's turn. */
static void
on_answer(void *arg)
{
	PollFeed *self = arg;
	Round *round = &self->round;

	round->fault = self->call.fault;
	round->retry_after = self->call.retry_after;
	round->poll.took_ms = loop_now() - round->began;
	round->has_answer = round->fault.code == FAULT_NONE;
	if (!round->has_answer)
		http_end(&self->call);
	feed_step_in(&self->feed, 0);
}

static void
ask_for_next_page(PollFeed *self, Span previous_page)
{
	const Feed *feed = &self->feed;
	Round *round = &self->round;
	char *url = first_url(feed);

	if (feed->kind->page_url != NULL)
		url = feed->kind->page_url(url, round->url, previous_page);
	else if (round->url != NULL)
		url = NULL;
	if (url == NULL)
		return;
	if (round->page_count++ == MAX_PAGES)
	{
		fault_set(&round->fault, FAULT_TOO_LARGE, "the listing has more than %d pages", MAX_PAGES);
		return;
	}

	round->url = MemoryContextStrdup(round->memory, url);
	if (!http_start(&self->call, &(HttpRequest){.url = url,
												.timeout = feed->timeout,
												.max_bytes = feed->max_bytes,
												.admit = admit_answer,
												.token_path = feed->token_path,
												.ca_path = feed->ca_path,
												.headers = list_make1(
													psprintf("Accept: %s", feed->kind->accept)),
												.relay = self->relay}))
		round->fault = self->call.fault;
}

static void
take_answer(PollFeed *self)
{
	Round *round = &self->round;
	int start = round->pages.len;
	bool has_page = add_page(self, self->call.answer ? self->call.answer : "", self->call.length);

	if (has_page)
		round->poll.content_type = MemoryContextStrdup(round->memory, self->call.content_type);
	http_end(&self->call);
	round->has_answer = false;

	if (has_page)
		ask_for_next_page(self, (Span){round->pages.data + start, round->pages.len - start});
}

static void
read_file(PollFeed *self)
{
	StringInfoData content;

	if (!allowed_file_read(self->feed.location, LOG_DIRS, "file", (int) self->feed.max_bytes,
						   &content, &self->round.fault))
		return;
	add_page(self, content.data, content.len);
	pfree(content.data);
}

static void
begin_round(PollFeed *self)
{
	Feed *feed = &self->feed;
	Round *round = &self->round;
	MemoryContext caller;
	SshHost *via;

	if (!feed_find_route(feed, &via))
		return;

	*round = (Round){
		.memory = AllocSetContextCreate(feed->memory, "crabtel round", ALLOCSET_SMALL_SIZES),
		.began = loop_now(),
		.began_at = GetCurrentTimestamp(),
		.poll = {.content_type = "", .series_limit = feed->series_limit},
	};
	caller = MemoryContextSwitchTo(round->memory);
	initStringInfo(&round->pages);
	MemoryContextSwitchTo(caller);

	if (via != NULL && self->relay == NULL)
		self->relay = relay_open(via, feed->host, feed->port, &round->fault);
	if (feed->host == NULL)
		read_file(self);
	else if (round->fault.code == FAULT_NONE)
		ask_for_next_page(self, (Span){0});
	feed_step_in(feed, http_is_under_way(&self->call) ? HOLD_CHECK_MS : 0);
}

/* Has the next round the memory that it is expected to need?  If not, the feed waits for that. */
static bool
await_room(PollFeed *self)
{
	Feed *feed = &self->feed;

	if (self->room.bytes < self->expected_bytes && !self->room.waiter.is_waiting)
	{
		self->waiting_since = loop_now();
		room_reserve(&self->room, self->expected_bytes);
	}
	if (!self->room.waiter.is_waiting)
		return true;

	/* A wait is news once it has cost a poll. */
	if (loop_now() < self->waiting_since + feed->poll_interval)
		timer_set_by(&feed->timer, self->waiting_since + feed->poll_interval);
	else if (feed->status.state != FEED_RETRYING)
	{
		feed->status.state = FEED_WAITING;
		feed->status.fault.code = FAULT_NONE;
		fault_set(&feed->status.fault, FAULT_RESOURCES,
				  "waiting for memory, which the answers of other sources hold");
	}
	return false;
}

static void
drop_round(PollFeed *self)
{
	http_end(&self->call);
	if (self->round.memory != NULL)
		MemoryContextDelete(self->round.memory);
	self->round.memory = NULL;
	self->round.has_answer = false;
	room_release(&self->room);
}

/* The size of the rest is unknown.  Reserving the most there may be avoids a third attempt. */
static void
begin_again_with_room(PollFeed *self)
{
	self->expected_bytes = self->round.most_bytes > SMALL_ROOM_BYTES
							   ? self->feed.max_bytes
							   : Min(SMALL_ROOM_BYTES, self->feed.max_bytes);
	drop_round(self);
	feed_step_in(&self->feed, 0);
}

/* Fail a round that has long held memory which others wait for.  Else see to another look. */
static void
limit_holding(PollFeed *self, const char *cause)
{
	Round *round = &self->round;
	Millis limit = Min(self->feed.timeout, MAX_HOLD_MS);
	Millis left = self->room.bytes > 0 ? self->room.held_since + limit - loop_now() : limit;

	if (left > 0 || !room_is_in_the_way(&self->room))
	{
		if (!self->feed.is_blocked)
			feed_step_in(&self->feed, Max(left, HOLD_CHECK_MS));
		return;
	}

	http_end(&self->call);
	MemoryContextReset(round->memory);
	round->pages = (StringInfoData){.data = MemoryContextStrdup(round->memory, ""), .maxlen = 1};
	round->poll.content_type = "";
	round->poll.took_ms = loop_now() - round->began;
	room_release(&self->room);
	fault_set(&round->fault, FAULT_TIMEOUT,
			  "timeout: %s for over %lld ms, while other sources waited for its memory", cause,
			  (long long) limit);
	feed_wake(&self->feed);
}

static void
store_round(Feed *feed, Intake *intake)
{
	Round *round = &((PollFeed *) feed)->round;

	round->poll.has_failed = round->fault.code != FAULT_NONE;
	intake->poll = &round->poll;
	intake->began_at = round->began_at;
	intake_take_document(intake, (Span){round->pages.data, round->pages.len});

	round->has_only_rejects = intake_has_only_rejected(intake);
	if (intake->rejects != NIL)
	{
		const Reject *first = linitial(intake->rejects);

		fault_set(&round->rejects, FAULT_BAD_OUTPUT, "%s rejected; line %lld: %s",
				  round->has_only_rejects ? "all was" : "some records were",
				  (long long) first->line, first->reason);
	}
}

static void
end_round(PollFeed *self)
{
	Feed *feed = &self->feed;
	Round round = self->round;
	Millis pause = Min(feed->poll_interval, MAX_FIRST_PAUSE_MS) << Min(feed->failures, 2);

	/* A large answer is likely to be so again, and somewhat larger. */
	self->expected_bytes = round.most_bytes > SMALL_ROOM_BYTES
							   ? Min(round.most_bytes + round.most_bytes / 16, feed->max_bytes)
							   : 0;
	drop_round(self);
	if (feed->pods != NULL)
		pod_feed_hasten(feed->pods);

	if (round.fault.code == FAULT_NONE && !round.has_only_rejects)
	{
		feed->failures = 0;
		feed->status.state = FEED_POLLING;
		feed->status.fault = round.rejects;

		/* Rounds keep to their rhythm, unless one has been missed. */
		self->due += feed->poll_interval;
		if (self->due < round.began)
			self->due = round.began + feed->poll_interval;
	}
	else
	{
		feed_fail(feed, round.fault.code != FAULT_NONE ? round.fault : round.rejects);
		self->due = Max(round.began + pause, loop_now() + round.retry_after);
		if (round.fault.code == FAULT_LOGIN)
			self->due = Max(self->due, feed->timer.due);
	}
	timer_set(&feed->timer, self->due);
}

static void
poll_feed_step(Feed *feed)
{
	PollFeed *self = (PollFeed *) feed;
	Round *round = &self->round;

	if (round->memory == NULL)
	{
		if (loop_now() < self->due)
			timer_set(&feed->timer, self->due);
		else if (await_room(self))
			begin_round(self);
	}
	else if (round->has_answer)
	{
		/* Unpacking and storing take a turn each, which keeps turns short. */
		take_answer(self);
		feed_step_in(feed, 0);
	}
	else if (http_is_under_way(&self->call))
		limit_holding(self, "the answer kept coming");
	else if (round->lacks_room)
		begin_again_with_room(self);
	else if (feed_commit(feed, store_round))
		end_round(self);
	else
		limit_holding(self, "the database did not take the answer");
}

/* Only the steps that have a page to work on take time. */
static int64
poll_feed_expected_us(const Feed *feed)
{
	const PollFeed *self = (const PollFeed *) feed;

	if (self->round.memory == NULL || http_is_under_way(&self->call) || self->round.lacks_room)
		return 0;
	return Max(feed->commit_us, self->round.most_bytes / BYTES_PER_MICROSECOND);
}

static void
poll_feed_open(Feed *feed)
{
	PollFeed *self = (PollFeed *) feed;

	self->call.done = on_answer;
	self->call.arg = self;
	room_open(&self->room, feed->workspace, feed_wake, feed);
}

/* A round that has all its pages needs no connection, and is kept. */
static void
poll_feed_disconnect(Feed *feed)
{
	PollFeed *self = (PollFeed *) feed;

	if (self->round.memory == NULL || self->round.has_answer || http_is_under_way(&self->call))
		drop_round(self);
	if (self->relay != NULL)
		relay_close(self->relay);
	self->relay = NULL;
}

static void
poll_feed_close(Feed *feed)
{
	room_close(&((PollFeed *) feed)->room);
}

const FeedMethods poll_feed_methods = {
	.size = sizeof(PollFeed),
	.open = poll_feed_open,
	.step = poll_feed_step,
	.expected_us = poll_feed_expected_us,
	.disconnect = poll_feed_disconnect,
	.close = poll_feed_close,
};
