/*
 * poll_feed.c
 *	  Asks a URL, or reads a file, for a whole document at each interval.
 *
 * A round gathers all pages before anything is stored, so no transaction waits for
 * the network.  While the database takes nothing, the round is kept and none begins.
 */
#include "postgres.h"

#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/allowed_file.h"
#include "formats/text/unpack.h"
#include "transport/http/http_call.h"
#include "workers/ingester/feed.h"

#define MAX_PAGES 1000

/* After a failure the pause is the interval, but no more than this; it then doubles twice. */
#define MAX_FIRST_PAUSE_MS 15000

typedef struct Round
{
	MemoryContext memory; /* NULL between rounds */
	Millis began;
	TimestampTz began_at;
	Poll poll;
	char *url; /* of the latest page */
	int page_count;
	StringInfoData pages;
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

/* The bytes may be a .gz file, or UTF-16.  A page that cannot be had whole adds nothing. */
static bool
add_page(PollFeed *self, const char *data, size_t length)
{
	Round *round = &self->round;
	Unpacker *unpacker = unpacker_create();
	int start = round->pages.len;

	unpacker_feed(unpacker, data, length);
	if (unpacker_read(unpacker, &round->pages, (int) self->feed.max_bytes + 1))
		fault_set(&round->fault, FAULT_TOO_LARGE, "the document is larger than max_bytes, %lld",
				  (long long) self->feed.max_bytes);
	else if (unpacker_problem(unpacker, true) != NULL)
		fault_set(&round->fault, FAULT_BAD_OUTPUT, "%s", unpacker_problem(unpacker, true));

	if (round->fault.code != FAULT_NONE)
		round->pages.len = start;
	return round->fault.code == FAULT_NONE;
}

static void on_answer(void *arg);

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
	self->call.done = on_answer;
	self->call.arg = self;
	if (!http_start(&self->call, &(HttpRequest){.url = url,
												.timeout = feed->timeout,
												.max_bytes = feed->max_bytes,
												.token_path = feed->token_path,
												.ca_path = feed->ca_path,
												.headers = list_make1(
													psprintf("Accept: %s", feed->kind->accept)),
												.relay = self->relay}))
		round->fault = self->call.fault;
}

static void
on_answer(void *arg)
{
	PollFeed *self = arg;
	Round *round = &self->round;
	int start = round->pages.len;
	bool has_page;

	round->fault = self->call.fault;
	round->retry_after = self->call.retry_after;
	round->poll.took_ms = loop_now() - round->began;
	has_page = round->fault.code == FAULT_NONE &&
			   add_page(self, self->call.answer ? self->call.answer : "", self->call.length);
	if (has_page)
		round->poll.content_type = MemoryContextStrdup(round->memory, self->call.content_type);
	http_end(&self->call);

	if (has_page)
		ask_for_next_page(self, (Span){round->pages.data + start, round->pages.len - start});
	feed_step_in(&self->feed, 0);
}

static void
read_file(PollFeed *self)
{
	StringInfoData content;

	if (allowed_file_read(self->feed.location, LOG_DIRS, "file", (int) self->feed.max_bytes,
						  &content, &self->round.fault))
		add_page(self, content.data, content.len);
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
	if (round->fault.code != FAULT_NONE)
		return;

	if (feed->host != NULL)
		ask_for_next_page(self, (Span){0});
	else
		read_file(self);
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

	MemoryContextDelete(round.memory);
	self->round.memory = NULL;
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

	if (self->round.memory == NULL && loop_now() < self->due)
		timer_set(&feed->timer, self->due);
	else if (self->round.memory == NULL)
		begin_round(self);

	if (self->round.memory != NULL && !http_is_under_way(&self->call) &&
		feed_commit(feed, store_round))
		end_round(self);
}

static void
poll_feed_disconnect(Feed *feed)
{
	PollFeed *self = (PollFeed *) feed;

	if (http_is_under_way(&self->call))
	{
		http_end(&self->call);
		MemoryContextDelete(self->round.memory);
		self->round.memory = NULL;
	}
	if (self->relay != NULL)
		relay_close(self->relay);
	self->relay = NULL;
}

const FeedMethods poll_feed_methods = {
	.size = sizeof(PollFeed),
	.step = poll_feed_step,
	.disconnect = poll_feed_disconnect,
};
