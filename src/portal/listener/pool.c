/*
 * pool.c
 *	  Hands the listener's requests to a few processes that run queries.
 *
 * A process that runs a query serves no socket, so the listener runs none.
 * Responders start when they are needed, since each takes one of the server's
 * worker slots.  queue.c decides which request is next.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/ipc.h"
#include "storage/proc.h"
#include "storage/shm_mq.h"
#include "utils/memutils.h"

#include "base/settings.h"
#include "portal/listener/pool.h"
#include "workers/runtime/worker.h"

#define IDLE_TIMEOUT_MS 60000
#define START_RETRY_MS 1000

#define array_end(array) ((array) + lengthof(array))

#define ENDED_IN_COMMIT "the database worker ended during its commit, so it may be stored"

typedef struct Responder
{
	MemoryContext memory; /* NULL if this place is free */
	dsm_segment *segment;
	Mailbox *mailbox;
	BackgroundWorkerHandle *process;
	shm_mq_handle *requests;
	shm_mq_handle *replies;
	bool is_ready; /* it has said so, with an empty reply */
	Ticket *ticket;
	bool is_asked;
	Millis idle_since;
} Responder;

static Responder responders[MAX_PORTAL_WORKERS];
static Millis start_not_before;
static bool is_short_of_slots;

/* "take" is called later, and once.  The request's body must last until then. */
void
pool_submit(const Message *request, uint32 client, ReplyTaker take, void *arg)
{
	queue_add(request, client, take, arg);
}

/* A responder ends when it finds its queue detached. */
static void
dismiss(Responder *responder)
{
	static const char json[] =
		"{\"error\": \"unconfirmed\", \"message\": \"" ENDED_IN_COMMIT "\"}\n";
	static const Message unconfirmed = {
		.code = 504,
		.fields = {[FIELD_CONTENT_TYPE] = "application/json", [FIELD_ERROR] = ENDED_IN_COMMIT},
		.body = {json, sizeof(json) - 1}};

	if (responder->ticket != NULL)
		queue_close(responder->ticket,
					pg_atomic_read_u32(&responder->mailbox->is_committing) ? &unconfirmed : NULL);
	dsm_detach(responder->segment);
	MemoryContextDelete(responder->memory);
	*responder = (Responder){0};
}

/* One that is in a query would not notice, and could hold up DROP DATABASE. */
static void
end_busy_responders(int code, Datum unused)
{
	for (Responder *responder = responders; responder < array_end(responders); responder++)
	{
		if (responder->ticket != NULL)
			TerminateBackgroundWorker(responder->process);
	}
}

static bool
start_process(Responder *responder)
{
	static bool ends_them_at_exit;
	BackgroundWorker worker =
		describe_worker("responder", UInt32GetDatum(dsm_segment_handle(responder->segment)));

	if (!ends_them_at_exit)
		before_shmem_exit(end_busy_responders, 0);
	ends_them_at_exit = true;
	return RegisterDynamicBackgroundWorker(&worker, &responder->process);
}

static void
hire(Responder *responder)
{
	MemoryContext caller =
		MemoryContextSwitchTo(responder->memory = AllocSetContextCreate(
								  TopMemoryContext, "crabtel responder", ALLOCSET_SMALL_SIZES));
	Mailbox *mailbox = dsm_segment_address(responder->segment = dsm_create(sizeof(Mailbox), 0));
	shm_mq *requests = shm_mq_create(mailbox->requests, POOL_QUEUE_BYTES);
	shm_mq *replies = shm_mq_create(mailbox->replies, POOL_QUEUE_BYTES);

	responder->mailbox = mailbox;
	pg_atomic_init_u32(&mailbox->is_committing, false);
	shm_mq_set_sender(requests, MyProc);
	shm_mq_set_receiver(replies, MyProc);
	is_short_of_slots = !start_process(responder);
	if (!is_short_of_slots)
	{
		responder->requests = shm_mq_attach(requests, responder->segment, responder->process);
		responder->replies = shm_mq_attach(replies, responder->segment, responder->process);
	}
	MemoryContextSwitchTo(caller);

	if (is_short_of_slots)
	{
		dismiss(responder);
		start_not_before = loop_now() + START_RETRY_MS;
	}
}

static shm_mq_result
send_request(Responder *responder)
{
	const Ticket *ticket = responder->ticket;
	shm_mq_iovec parts[] = {{ticket->head.data, ticket->head.len},
							{ticket->body.data, ticket->body.length}};
	shm_mq_result result = shm_mq_sendv(responder->requests, parts, lengthof(parts), true, true);

	responder->is_asked = result == SHM_MQ_SUCCESS;
	return result;
}

static shm_mq_result
receive_reply(Responder *responder)
{
	Ticket *ticket = responder->ticket;
	Size length;
	void *data;
	shm_mq_result result = shm_mq_receive(responder->replies, &length, &data, true);

	if (result != SHM_MQ_SUCCESS)
		return result;

	responder->is_ready = true;
	responder->ticket = NULL;
	responder->idle_since = loop_now();
	if (ticket != NULL)
	{
		Message reply = message_read(data, length);

		queue_close(ticket, &reply);
	}
	return result;
}

static void
converse(Responder *responder)
{
	shm_mq_result result = responder->ticket != NULL && !responder->is_asked
							   ? send_request(responder)
							   : receive_reply(responder);

	if (result != SHM_MQ_DETACHED)
		return;
	if (!responder->is_ready)
		start_not_before = loop_now() + START_RETRY_MS;
	dismiss(responder);
}

typedef struct Census
{
	int hired;
	bool is_one_starting;
	Responder *idle;
	Responder *vacancy;
} Census;

static Census
take_census(void)
{
	Census census = {0};

	for (Responder *responder = responders; responder < array_end(responders); responder++)
	{
		census.hired += responder->memory != NULL;
		if (responder->memory == NULL)
			census.vacancy = responder;
		else if (!responder->is_ready)
			census.is_one_starting = true;
		else if (responder->ticket == NULL && census.idle == NULL)
			census.idle = responder;
	}
	return census;
}

/* Shares are of the responders that can be had. */
static Ticket *
next_ticket(const Census *census)
{
	return queue_next(is_short_of_slots ? census->hired : settings.portal_workers);
}

static void
hand_out_tickets(void)
{
	Census census = take_census();
	Ticket *ticket;
	bool needs_more;

	while ((ticket = next_ticket(&census)) != NULL && census.idle != NULL)
	{
		queue_start(ticket);
		census.idle->ticket = ticket;
		census.idle->is_asked = false;
		pg_atomic_write_u32(&census.idle->mailbox->is_committing, false);
		converse(census.idle);
		census = take_census();
	}

	needs_more = ticket != NULL || (is_short_of_slots && !queue_is_empty());
	if ((needs_more || census.hired == 0) && !census.is_one_starting &&
		census.hired < settings.portal_workers && loop_now() >= start_not_before)
		hire(census.vacancy);
}

/* Responders set the latch when they have read or written, so call this in every tick. */
void
pool_serve(void)
{
	for (Responder *responder = responders; responder < array_end(responders); responder++)
	{
		if (responder->memory != NULL)
			converse(responder);

		/* One stays, with its plans. */
		if (responder->is_ready && responder->ticket == NULL &&
			loop_now() >= responder->idle_since + IDLE_TIMEOUT_MS && take_census().hired > 1)
			dismiss(responder);
	}

	hand_out_tickets();
	queue_expire();
}

/* Is every request failing for want of a worker slot? */
bool
pool_is_starved(void)
{
	return is_short_of_slots && take_census().hired == 0;
}
