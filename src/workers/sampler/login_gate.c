/*
 * login_gate.c
 *	  Lets SSH logins through a few at a time.
 *
 * A login costs both sides far more than a sample.  If many leases share an
 * sshd and all start at once, all time out, and so do all their retries.
 */
#include "postgres.h"

#include "workers/sampler/login_gate.h"

#define MAX_LOGINS 12
#define LOGIN_GAP_MS 10

/*
 * A login that takes longer gives way to those at other peers, so that hanging boxes
 * cannot close the gate.  One more at the same peer would only slow it further.
 */
#define MAX_HOLD_MS 1000

typedef struct Place
{
	const LoginTicket *holder;
	Millis gives_way_at;
} Place;

static void admit_next(void *unused);

static Place places[MAX_LOGINS];
static dlist_head queue = DLIST_STATIC_INIT(queue);
static Timer gate_timer = {.fire = admit_next};
static Millis next_admission;

static Place *
find_place(const LoginTicket *ticket, Millis now)
{
	Place *found = NULL;

	for (Place *place = places; place < places + MAX_LOGINS; place++)
	{
		if (place->holder == NULL)
			return place;
		if (place->gives_way_at <= now && place->holder->peer != ticket->peer)
			found = place;
	}
	return found;
}

static void
admit_next(void *unused)
{
	Millis now = loop_now();
	dlist_iter iterator;

	dlist_foreach(iterator, &queue)
	{
		LoginTicket *ticket = dlist_container(LoginTicket, node, iterator.cur);
		Place *place = find_place(ticket, now);

		if (place == NULL)
			continue;
		dlist_delete(&ticket->node);
		ticket->is_queued = false;
		*place = (Place){.holder = ticket, .gives_way_at = now + MAX_HOLD_MS};
		next_admission = now + LOGIN_GAP_MS;
		timer_set(&gate_timer, next_admission);
		ticket->admit(ticket->arg);
		return;
	}

	for (const Place *place = places; place < places + MAX_LOGINS; place++)
	{
		if (place->gives_way_at > now)
			timer_set_by(&gate_timer, place->gives_way_at);
	}
}

void
login_gate_join(LoginTicket *ticket, bool goes_first)
{
	if (goes_first)
		dlist_push_head(&queue, &ticket->node);
	else
		dlist_push_tail(&queue, &ticket->node);
	ticket->is_queued = true;
	timer_set_by(&gate_timer, next_admission);
}

/* Give up the turn, or the place once the login is over. */
void
login_gate_leave(LoginTicket *ticket)
{
	if (ticket->is_queued)
		dlist_delete(&ticket->node);
	ticket->is_queued = false;

	for (int i = 0; i < MAX_LOGINS; i++)
	{
		if (places[i].holder == ticket)
		{
			places[i] = (Place){0};
			timer_set_by(&gate_timer, next_admission);
		}
	}
}
