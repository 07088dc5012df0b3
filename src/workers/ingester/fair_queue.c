/*
 * fair_queue.c
 *	  Orders those who wait for something scarce by how much of it they have had.
 *
 * The first in line is whoever will have used least once it is served.  So a modest
 * waiter passes greedy ones, but only until it has had as much as they: nobody starves.
 */
#include "postgres.h"

#include "workers/ingester/fair_queue.h"

/* Join the queue, or take another place in it. */
void
fair_queue_add(FairQueue *queue, Waiter *waiter, int64 expected)
{
	dlist_iter iter;

	/* Being idle earns no credit. */
	if (!waiter->is_waiting)
		waiter->used = Max(waiter->used, queue->clock);

	fair_queue_remove(waiter);
	waiter->expected = expected;
	waiter->is_waiting = true;
	dlist_reverse_foreach(iter, &queue->waiters)
	{
		const Waiter *other = waiter_at(iter);

		if (other->used + other->expected <= waiter->used + expected)
		{
			dlist_insert_after(iter.cur, &waiter->node);
			return;
		}
	}
	dlist_push_head(&queue->waiters, &waiter->node);
}

void
fair_queue_remove(Waiter *waiter)
{
	if (waiter->is_waiting)
		dlist_delete(&waiter->node);
	waiter->is_waiting = false;
}

/*
 * Note what a waiter has had since it left the queue.  It pays again for each other
 * waiter of its workspace, so that a workspace gains nothing by having many.
 */
void
fair_queue_charge(FairQueue *queue, Waiter *waiter, int64 amount)
{
	dlist_iter iter;

	Assert(!waiter->is_waiting);
	queue->clock = Max(queue->clock, waiter->used);
	waiter->used += amount;
	dlist_foreach(iter, &queue->waiters)
	{
		if (strcmp(waiter_at(iter)->workspace, waiter->workspace) == 0)
			waiter->used += amount;
	}
}
