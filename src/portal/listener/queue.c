/*
 * queue.c
 *	  The requests that wait for a responder, and whose turn it is.
 *
 * Reads never get all responders, so slow pages stall no writer; nor do large bodies,
 * nor one credential.  Credentials take turns, so a long queue delays only its own.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/memutils.h"

#include "portal/listener/queue.h"
#include "portal/protocol/bounds.h"
#include "workers/runtime/worker.h"

static dlist_head waiting = DLIST_STATIC_INIT(waiting);
static dlist_head running = DLIST_STATIC_INIT(running);

static Lane
lane_of(const Message *request)
{
	if (request->code != PURPOSE_ANSWER)
		return LANE_BRIEF;
	if (strcmp(request->fields[FIELD_METHOD], "POST") != 0)
		return LANE_READ;
	return request->body.length > BULK_BYTES ? LANE_BULK : LANE_BRIEF;
}

void
queue_add(const Message *request, uint32 client, ReplyTaker take, void *arg)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);
	const char *key = request->fields[FIELD_IDEMPOTENCY_KEY];
	Ticket *ticket = palloc(sizeof(Ticket));

	*ticket = (Ticket){.body = request->body,
					   .take = take,
					   .arg = arg,
					   .client = client,
					   .lane = lane_of(request)};

	/* To send a large body again costs more than to keep it. */
	ticket->deadline =
		loop_now() + (ticket->lane == LANE_BULK ? BULK_QUEUE_TIMEOUT_MS : QUEUE_TIMEOUT_MS);
	if (request->code == PURPOSE_ANSWER && key != NULL && key[0] != '\0')
		ticket->idempotency_key =
			hash_bytes_extended((const unsigned char *) key, (int) strlen(key), client);

	initStringInfo(&ticket->head);
	message_write_head(request, &ticket->head);
	dlist_push_tail(&waiting, &ticket->node);
	MemoryContextSwitchTo(caller);
}

bool
queue_is_empty(void)
{
	return dlist_is_empty(&waiting);
}

/* Such a request waits here, since in the database it would take a responder to wait. */
static bool
repeats_a_running_request(const Ticket *ticket)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &running)
	{
		if (ticket->idempotency_key != 0 &&
			ticket->idempotency_key == dlist_container(Ticket, node, iterator.cur)->idempotency_key)
			return true;
	}
	return false;
}

/* A lane and a credential each leave one responder; a credential leaves one of a lane's too. */
static bool
is_within_share(const Ticket *ticket, int responders)
{
	int of_client = 0;
	int of_lane = 0;
	int of_both = 0;
	dlist_iter iterator;

	dlist_foreach(iterator, &running)
	{
		const Ticket *other = dlist_container(Ticket, node, iterator.cur);

		of_client += other->client == ticket->client;
		of_lane += other->lane == ticket->lane;
		of_both += other->client == ticket->client && other->lane == ticket->lane;
	}

	if (of_client >= Max(responders - 1, 1))
		return false;
	return ticket->lane == LANE_BRIEF ||
		   (of_lane < Max(responders - 1, 1) && of_both < Max(responders - 2, 1));
}

/* The first request that may run, if the portal can have so many responders; or NULL. */
Ticket *
queue_next(int responders)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &waiting)
	{
		Ticket *ticket = dlist_container(Ticket, node, iterator.cur);

		if (is_within_share(ticket, responders) && !repeats_a_running_request(ticket))
			return ticket;
	}
	return NULL;
}

/* Its credential's other requests go to the end of the queue. */
void
queue_start(Ticket *ticket)
{
	dlist_head deferred = DLIST_STATIC_INIT(deferred);
	dlist_mutable_iter iterator;

	dlist_move_tail(&running, &ticket->node);
	dlist_foreach_modify(iterator, &waiting)
	{
		if (dlist_container(Ticket, node, iterator.cur)->client == ticket->client)
			dlist_move_tail(&deferred, iterator.cur);
	}
	while (!dlist_is_empty(&deferred))
		dlist_push_tail(&waiting, dlist_pop_head_node(&deferred));
}

void
queue_close(Ticket *ticket, const Message *reply)
{
	dlist_delete(&ticket->node);
	ticket->take(ticket->arg, reply);
	pfree(ticket->head.data);
	pfree(ticket);
}

/* Refuse what has waited too long, and ask for a tick when the next will have. */
void
queue_expire(void)
{
	dlist_mutable_iter iterator;

	dlist_foreach_modify(iterator, &waiting)
	{
		Ticket *ticket = dlist_container(Ticket, node, iterator.cur);

		if (repeats_a_running_request(ticket))
			ticket->deadline = Max(ticket->deadline, loop_now() + QUEUE_TIMEOUT_MS);
		if (loop_now() >= ticket->deadline)
			queue_close(ticket, NULL);
		else
			worker_tick_by(ticket->deadline);
	}
}
