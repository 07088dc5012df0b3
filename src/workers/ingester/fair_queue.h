/*
 * fair_queue.h
 *	  Orders those who wait for something scarce by how much of it they have had.
 */
#ifndef CRABTEL_FAIR_QUEUE_H
#define CRABTEL_FAIR_QUEUE_H

#include "lib/ilist.h"

/* Embed it in its owner, which sets "workspace", and removes it before going away. */
typedef struct Waiter
{
	const char *workspace;
	int64 used;
	int64 expected; /* what it will use next */
	bool is_waiting;
	dlist_node node;
} Waiter;

/* Starts as zeros. */
typedef struct FairQueue
{
	dlist_head waiters; /* the next to be served comes first */
	int64 clock;		/* the most that anyone had used on being served */
} FairQueue;

#define waiter_at(iter) dlist_container(Waiter, node, (iter).cur)

extern void fair_queue_add(FairQueue *queue, Waiter *waiter, int64 expected);
extern void fair_queue_remove(Waiter *waiter);
extern void fair_queue_charge(FairQueue *queue, Waiter *waiter, int64 amount);

#endif
