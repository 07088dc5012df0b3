/*
 * event_stream.c
 *	  Server-sent events, kept going by the listener.
 *
 * A stream holds no transaction and no responder, only its "watch": where it has
 * come to.  One sweep asks which watches have news, or have lost their token, and
 * those streams make their request again.  A stream asks only when its client has
 * read all before, so a slow one costs one batch of memory.
 */
#include "postgres.h"

#include "nodes/pg_list.h"
#include "utils/memutils.h"

#include "portal/listener/event_stream.h"
#include "portal/listener/pool.h"
#include "portal/listener/request_message.h"
#include "portal/protocol/bounds.h"
#include "workers/runtime/worker.h"

#define KEEP_ALIVE ": keep-alive\n\n"
#define KEEP_ALIVE_MS 10000
#define SEND_BUFFER_BYTES 4096

/* Tokens also end by time, and by changes that nothing announces. */
#define MAX_SWEEP_GAP_MS 1000
#define MIN_SWEEP_GAP_MS 10

/* So that sweeps take a fifth of one responder at most. */
#define REST_PER_SWEEP 4

/* To the pool, all streams are one client. */
#define STREAM_CLIENT 1

typedef enum StreamState
{
	STREAM_SENDING,
	STREAM_IDLE, /* suspended, as is the next */
	STREAM_ASKING,
} StreamState;

typedef struct EventStream
{
	dlist_node node;
	Client *client;
	char role[NAMEDATALEN];
	StreamState state;
	char *watch; /* NULL once it is ending */
	char *unsent;
	Span rest; /* of "unsent", or of a literal */
	Millis sent_at;
	int sweep_place; /* in the sweep under way, or -1 */
	bool has_news;	 /* perhaps; a sweep will tell */
} EventStream;

typedef struct Sweep
{
	char *watches; /* NULL unless one is under way */
	uint32 seen_changes;
	bool is_wanted;
	Millis began;
	Millis not_before;
} Sweep;

static dlist_head streams = DLIST_STATIC_INIT(streams);
static int stream_count;
static Sweep sweep;

/*
 * A role gets no more than it leaves free.  Tokens would be no measure, since each
 * can open many sessions.
 */
bool
event_streams_are_too_many(const char *role)
{
	int own_count = 0;
	dlist_iter iterator;

	dlist_foreach(iterator, &streams)
		own_count += strcmp(dlist_container(EventStream, node, iterator.cur)->role, role) == 0;
	return own_count >= MAX_STREAMS - stream_count;
}

static void
forget(char **text)
{
	if (*text != NULL)
		pfree(*text);
	*text = NULL;
}

static void
take_events(EventStream *stream, const Message *reply)
{
	forget(&stream->watch);
	stream->watch = MemoryContextStrdup(TopMemoryContext, reply->fields[FIELD_WATCH]);
	stream->unsent = memcpy(MemoryContextAlloc(TopMemoryContext, reply->body.length),
							reply->body.data, reply->body.length);
	stream->rest = (Span){stream->unsent, reply->body.length};

	/* More may be waiting, or have come while sweeps passed this stream over. */
	stream->has_news = true;
}

static void
wake(EventStream *stream)
{
	loop_unwatch(stream->client->socket);
	stream->state = STREAM_SENDING;
	stream->sent_at = loop_now();
	client_resume(stream->client);
}

/* The library does not look at a suspended connection. */
static void
on_hang_up(void *arg, int socket, uint32 events)
{
	EventStream *stream = arg;

	forget(&stream->watch);
	wake(stream);
}

/* A callback of the library. */
static ssize_t
read_stream(void *arg, uint64 position, char *buffer, size_t size)
{
	EventStream *stream = arg;
	size_t length = Min(size, stream->rest.length);

	if (length > 0)
	{
		memcpy(buffer, stream->rest.data, length);
		stream->rest = (Span){stream->rest.data + length, stream->rest.length - length};
		return (ssize_t) length;
	}

	forget(&stream->unsent);
	budget_release(&stream->client->exchange.room);
	if (stream->watch == NULL)
		return MHD_CONTENT_READER_END_OF_STREAM;
	if (stream->state != STREAM_SENDING)
		return 0;

	stream->state = STREAM_IDLE;
	sweep.is_wanted |= stream->has_news;
	client_suspend(stream->client);
	loop_watch(stream->client->socket, EPOLLRDHUP, on_hang_up, stream);
	return 0;
}

/* A callback of the library.  It never comes while the client is suspended. */
static void
free_stream(void *arg)
{
	EventStream *stream = arg;

	dlist_delete(&stream->node);
	stream_count--;
	forget(&stream->watch);
	forget(&stream->unsent);
	pfree(stream);
}

struct MHD_Response *
event_stream_open(Client *client, const Message *reply)
{
	EventStream *stream = MemoryContextAlloc(TopMemoryContext, sizeof(EventStream));
	struct MHD_Response *response;

	*stream = (EventStream){.client = client, .sent_at = loop_now(), .sweep_place = -1};
	strlcpy(stream->role, reply->fields[FIELD_WATCHER], sizeof(stream->role));
	take_events(stream, reply);
	dlist_push_tail(&streams, &stream->node);
	stream_count++;

	response = MHD_create_response_from_callback(MHD_SIZE_UNKNOWN, SEND_BUFFER_BYTES, read_stream,
												 stream, free_stream);
	if (response == NULL)
		free_stream(stream);
	else
		MHD_add_response_header(response, "X-Accel-Buffering", "no");
	return response;
}

/* Streams with the same credential and place get the same answer, so one asks for all. */
static List *
streams_asking_with(const char *watch)
{
	List *alike = NIL;
	dlist_iter iterator;

	dlist_foreach(iterator, &streams)
	{
		EventStream *stream = dlist_container(EventStream, node, iterator.cur);

		if (stream->state == STREAM_ASKING && strcmp(stream->watch, watch) == 0)
			alike = lappend(alike, stream);
	}
	return alike;
}

/* If the server is busy or has no room, the next sweep tries again.  A refusal ends the stream. */
static void
take_follow_up(void *asker, const Message *reply)
{
	List *alike = streams_asking_with(((EventStream *) asker)->watch);
	ListCell *cell;

	foreach(cell, alike)
	{
		EventStream *stream = lfirst(cell);

		if (reply != NULL && reply->fields[FIELD_WATCH] != NULL)
		{
			if (client_reserve(stream->client, BUDGET_ANSWERS, reply->body.length))
				take_events(stream, reply);
		}
		else if (reply != NULL && reply->code != MHD_HTTP_SERVICE_UNAVAILABLE)
			forget(&stream->watch);
		wake(stream);
	}
}

static void
follow_up(EventStream *stream)
{
	List *alike = streams_asking_with(stream->watch);

	loop_unwatch(stream->client->socket);
	stream->state = STREAM_ASKING;
	if (alike == NIL)
	{
		Message request = request_message_from(stream->client, PURPOSE_FOLLOW);

		request.body = (Span){stream->watch, strlen(stream->watch)};
		pool_submit(&request, STREAM_CLIENT, take_follow_up, stream);
	}
	list_free(alike);
}

static void
take_sweep(void *unused, const Message *reply)
{
	Span verdicts = reply != NULL && reply->code == MHD_HTTP_OK ? reply->body : (Span){"", 0};
	dlist_iter iterator;

	dlist_foreach(iterator, &streams)
	{
		EventStream *stream = dlist_container(EventStream, node, iterator.cur);
		size_t place = stream->sweep_place;

		stream->sweep_place = -1;
		if (place >= verdicts.length || verdicts.data[place] != '1')
			continue;
		if (stream->state == STREAM_IDLE)
			follow_up(stream);
		else
			stream->has_news = true;
	}

	forget(&sweep.watches);
	sweep.not_before =
		loop_now() +
		Min(MIN_SWEEP_GAP_MS + REST_PER_SWEEP * (loop_now() - sweep.began), MAX_SWEEP_GAP_MS);
}

static void
start_sweep(void)
{
	StringInfoData watches;
	dlist_iter iterator;
	int count = 0;

	initStringInfo(&watches);
	dlist_foreach(iterator, &streams)
	{
		EventStream *stream = dlist_container(EventStream, node, iterator.cur);

		stream->has_news = stream->state != STREAM_IDLE;
		if (stream->state != STREAM_IDLE)
			continue;
		appendStringInfo(&watches, "%c%s", count == 0 ? '[' : ',', stream->watch);
		stream->sweep_place = count++;
	}
	appendStringInfoChar(&watches, ']');

	sweep.is_wanted = false;
	sweep.began = loop_now();
	if (count == 0)
		return;
	sweep.watches = MemoryContextStrdup(TopMemoryContext, watches.data);
	pool_submit(&(Message){.code = PURPOSE_SWEEP, .body = {sweep.watches, watches.len}},
				STREAM_CLIENT, take_sweep, NULL);
}

static void
send_keep_alives(void)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &streams)
	{
		EventStream *stream = dlist_container(EventStream, node, iterator.cur);

		if (stream->state != STREAM_IDLE || loop_now() < stream->sent_at + KEEP_ALIVE_MS)
			continue;
		stream->rest = (Span){KEEP_ALIVE, strlen(KEEP_ALIVE)};
		wake(stream);
	}
}

/* Call this in every tick. */
void
event_streams_serve(void)
{
	static Millis keep_alives_due;
	uint32 changes = pg_atomic_read_u32(&registry->changes[TOPIC_EVENTS]) +
					 pg_atomic_read_u32(&registry->changes[TOPIC_TOKENS]);

	if (loop_now() >= keep_alives_due)
	{
		send_keep_alives();
		keep_alives_due = loop_now() + MAX_SWEEP_GAP_MS;
	}

	sweep.is_wanted |=
		changes != sweep.seen_changes || loop_now() >= sweep.began + MAX_SWEEP_GAP_MS;
	sweep.seen_changes = changes;
	if (!sweep.is_wanted || sweep.watches != NULL || stream_count == 0)
		return;
	if (loop_now() >= sweep.not_before)
		start_sweep();
	else
		worker_tick_by(sweep.not_before);
}
