/*
 * stream_feed.c
 *	  Reads lines from a TCP connection, direct or through a lease.
 *
 * While the database takes nothing, the backlog is bounded.  Snapshots are read
 * on and the oldest skipped, because a GemPBA center cannot exit while a client
 * does not read.  For other kinds the sender is made to wait.
 */
#include "postgres.h"

#include "base/buffer.h"
#include "base/settings.h"
#include "transport/ssh/ssh.h"
#include "transport/tcp/tcp.h"
#include "workers/ingester/feed.h"

#define MAX_BACKLOG_BYTES (4 * 1024 * 1024)

/* Lines that come this close together share a transaction. */
#define GATHER_MS 50

/* GemPBA's longest interval is ten minutes. */
#define SNAPSHOT_SILENCE_MS ((Millis) 11 * 60 * 1000)

typedef struct StreamFeed
{
	Feed feed;
	Stream *stream;
	Millis heard_at;
	bool is_overdue; /* one more look at the socket decides */
	Fault ending;	 /* why the connection is over, until its backlog is stored */

	StringInfoData backlog;
	int whole_lines_end; /* in the backlog */
	bool has_news;		 /* lines came since the last commit */
	Position position;	 /* of the backlog's start */
	Position reached;	 /* by the transaction under way */
} StreamFeed;

static void
drop_from_backlog(StreamFeed *self, int count)
{
	buffer_drop(&self->backlog, count);
	self->whole_lines_end = Max(self->whole_lines_end - count, 0);
}

/* Halve the backlog, but keep the newest whole line. */
static void
skip_oldest_lines(StreamFeed *self)
{
	const char *start = self->backlog.data;
	const char *end = start + self->whole_lines_end;
	const char *next = start;

	while (end - next > MAX_BACKLOG_BYTES / 2)
	{
		const char *newline = memchr(next, '\n', end - next);

		if (newline + 1 == end)
			break;
		self->feed.status.skipped += newline - next > 1;
		self->position.lines++;
		self->position.skipping = SKIPPING_NOTHING;
		next = newline + 1;
	}
	drop_from_backlog(self, (int) (next - start));
}

/* Of a line that is too long, only as much is kept as it takes to be rejected. */
static void
add_to_backlog(StreamFeed *self, const char *data, size_t length)
{
	const char *last_newline = memrchr(data, '\n', length);
	size_t unfinished = self->backlog.len - self->whole_lines_end;

	if (last_newline == NULL && unfinished > self->feed.kind->max_record_bytes + 1)
		return;

	appendBinaryStringInfo(&self->backlog, data, (int) length);
	if (last_newline == NULL)
		return;

	self->whole_lines_end = self->backlog.len - (int) (data + length - last_newline) + 1;
	self->has_news = true;
	if (self->feed.kind->is_snapshots && self->feed.is_blocked &&
		self->whole_lines_end > MAX_BACKLOG_BYTES)
		skip_oldest_lines(self);
}

static void
stream_feed_disconnect(Feed *feed)
{
	StreamFeed *self = (StreamFeed *) feed;

	if (self->stream == NULL)
		return;
	self->ending = self->stream->fault;
	fault_set(&self->ending, FAULT_CLOSED, "reconnecting, because the lease has changed");
	stream_close(self->stream);
	self->stream = NULL;
	feed->status.state = FEED_RETRYING;
}

static void
on_news(void *arg)
{
	StreamFeed *self = arg;
	Feed *feed = &self->feed;
	char buffer[32768];
	size_t length;

	while ((length = stream_read(self->stream, buffer, sizeof(buffer))) > 0)
	{
		add_to_backlog(self, buffer, length);
		self->is_overdue = false;
		self->heard_at = loop_now();
	}
	if (self->stream->open && feed->status.state != FEED_CONNECTED)
	{
		self->heard_at = loop_now();
		feed->status.state = FEED_CONNECTED;
		feed->status.fault.code = FAULT_NONE;
	}

	/* Unless the database is in the way, the next step makes room again at once. */
	self->stream->paused = self->whole_lines_end > MAX_BACKLOG_BYTES && self->has_news &&
						   !(feed->kind->is_snapshots && feed->is_blocked);
	stream_advance(self->stream);

	if (stream_failed(self->stream))
		stream_feed_disconnect(feed);
	if (!feed->is_blocked)
		feed_step_in(feed, self->stream == NULL || self->stream->paused ? 0 : GATHER_MS);
}

static void
store_backlog(Feed *feed, Intake *intake)
{
	StreamFeed *self = (StreamFeed *) feed;
	bool is_final = self->stream == NULL;

	self->reached = self->position;
	intake_take(intake, self->backlog.data, is_final ? self->backlog.len : self->whole_lines_end,
				is_final, &self->reached);
	if (intake->accepted > 0)
		feed->failures = 0;
}

/* At the connection's end all goes, so that a piece is never joined to the next one. */
static bool
commit_backlog(StreamFeed *self)
{
	bool stored = true;

	if (self->has_news || (self->stream == NULL && self->backlog.len > 0))
	{
		stored = feed_commit(&self->feed, store_backlog);
		if (stored)
		{
			drop_from_backlog(self, (int) (self->reached.offset - self->position.offset));
			self->position = self->reached;
			self->has_news = false;
		}
	}
	self->feed.status.lag_bytes = stored ? 0 : self->backlog.len;
	return stored;
}

static void
connect_stream(StreamFeed *self)
{
	Feed *feed = &self->feed;
	SshHost *via;

	if (!feed_find_route(feed, &via))
		return;
	self->position = (Position){0};
	self->heard_at = loop_now();
	self->stream = via ? ssh_tunnel(via, feed->host, feed->port, on_news, self)
					   : tcp_connect(feed->host, feed->port, NULL, on_news, self);
}

/* Fail the stream if it has been silent for too long, and else see to being called by then. */
static void
watch_silence(StreamFeed *self)
{
	Stream *stream = self->stream;
	bool is_mid_record = self->backlog.len > (self->has_news ? self->whole_lines_end : 0);
	Millis limit = !stream->open   ? (Millis) settings.sample_timeout_ms * 2
				   : is_mid_record ? self->feed.idle_timeout
								   : SNAPSHOT_SILENCE_MS;
	Millis left = self->heard_at + limit - loop_now();

	/* The time may have gone into a commit, during which nothing is read. */
	self->is_overdue = left <= 0 && !self->is_overdue;
	if (self->is_overdue)
		left = GATHER_MS;

	if (stream->paused || (stream->open && !is_mid_record && !self->feed.kind->is_snapshots))
		self->heard_at = loop_now();
	else if (left > 0)
		feed_step_in(&self->feed, left);
	else if (!stream->open)
		stream_time_out(stream);
	else
		fault_set(&stream->fault, FAULT_TIMEOUT, "timeout: %s has gone silent%s",
				  self->feed.location, is_mid_record ? " in the middle of a line" : "");
}

static void
stream_feed_step(Feed *feed)
{
	StreamFeed *self = (StreamFeed *) feed;
	bool was_paused = self->stream != NULL && self->stream->paused;
	bool is_new;

	if (self->backlog.data == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(feed->memory);

		initStringInfo(&self->backlog);
		MemoryContextSwitchTo(caller);
	}

	if (!commit_backlog(self) && self->stream == NULL)
		return;
	if (self->ending.code != FAULT_NONE)
	{
		feed_fail(feed, self->ending);
		self->ending.code = FAULT_NONE;
		return;
	}

	is_new = self->stream == NULL;
	if (is_new)
		connect_stream(self);
	if (self->stream == NULL)
		return;

	watch_silence(self);
	if (is_new || was_paused || stream_failed(self->stream))
		on_news(self);
}

static void
stream_feed_send(Feed *feed, const char *line)
{
	StreamFeed *self = (StreamFeed *) feed;

	if (self->stream == NULL)
		return;
	stream_write(self->stream, line, strlen(line));
	on_news(self);
}

const FeedMethods stream_feed_methods = {
	.size = sizeof(StreamFeed),
	.step = stream_feed_step,
	.disconnect = stream_feed_disconnect,
	.send = stream_feed_send,
};
