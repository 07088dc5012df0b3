/*
 * queue.h
 *	  The requests that wait for a responder, and whose turn it is.
 */
#ifndef CRABTEL_QUEUE_H
#define CRABTEL_QUEUE_H

#include "lib/ilist.h"

#include "base/event_loop.h"
#include "portal/protocol/message.h"

/* "reply" is NULL if none came, and nothing was stored.  It lasts until this returns. */
typedef void (*ReplyTaker)(void *arg, const Message *reply);

typedef enum Lane
{
	LANE_BRIEF, /* small writes, checks of tokens, and what streams ask */
	LANE_READ,
	LANE_BULK, /* writes with a large body */
} Lane;

typedef struct Ticket
{
	dlist_node node;
	StringInfoData head;
	Span body;
	ReplyTaker take;
	void *arg;

	uint32 client;
	Lane lane;
	uint64 idempotency_key; /* its hash, or 0 */
	Millis deadline;		/* for its turn to come */
} Ticket;

extern void queue_add(const Message *request, uint32 client, ReplyTaker take, void *arg);
extern bool queue_is_empty(void);
extern Ticket *queue_next(int responders);
extern void queue_start(Ticket *ticket);
extern void queue_close(Ticket *ticket, const Message *reply);
extern void queue_expire(void);

#endif
