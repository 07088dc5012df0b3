/*
 * budget.c
 *	  The memory that bodies and answers may take, in all and for each credential.
 *
 * A credential may use half of what the others are not using, so it never takes the
 * last of the room.  What is small is not counted, since the limits on connections
 * bound it.  Nothing here allocates or raises an error.
 */
#include "postgres.h"

#include "portal/listener/budget.h"
#include "portal/protocol/bounds.h"

static dlist_head reservations[BUDGET_COUNT];

/* May be called again. */
void
budget_release(Reservation *reservation)
{
	if (reservation->bytes > 0)
		dlist_delete(&reservation->node);
	reservation->bytes = 0;
}

static bool
has_room(const Reservation *replaced, Budget budget, uint32 client, size_t bytes)
{
	size_t own = bytes;
	size_t others = 0;
	dlist_iter iterator;

	dlist_foreach(iterator, &reservations[budget])
	{
		const Reservation *held = dlist_container(Reservation, node, iterator.cur);

		if (held == replaced)
			continue;
		if (held->client == client)
			own += held->bytes;
		else
			others += held->bytes;
	}
	return 2 * own + others <= MAX_BUFFERED_BYTES;
}

/* Reserve so many bytes in place of those before.  Returns false, and keeps those, if it cannot. */
bool
budget_reserve(Reservation *reservation, Budget budget, uint32 client, size_t bytes)
{
	bool is_counted = bytes > MAX_UNCHECKED_BYTES;

	if (is_counted && !has_room(reservation, budget, client, bytes))
		return false;

	budget_release(reservation);
	if (is_counted)
	{
		*reservation = (Reservation){.budget = budget, .client = client, .bytes = bytes};
		dlist_push_tail(&reservations[budget], &reservation->node);
	}
	return true;
}
