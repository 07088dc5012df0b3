/*
 * room.c
 *	  The memory that polls may hold, in total and in one workspace.
 *
 * A room grows with an answer for as long as it fits.  If it does not, its owner gives
 * the answer up, reserves what it needs, and asks again once that is granted.  Nobody
 * waits while holding memory, so waiters cannot block each other.
 *
 * Only room_open() and room_close() allocate, so library callbacks may use the rest.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "base/id_table.h"
#include "ingest/kind.h"
#include "workers/ingester/room.h"

#define MIB ((int64) 1024 * 1024)

typedef struct Amount
{
	int64 all;
	int64 large; /* the part that is in rooms past SMALL_ROOM_BYTES */
} Amount;

typedef struct Usage
{
	Id workspace;
	int room_count;
	Amount held;
	bool has_unserved; /* within grant_reservations() */
} Usage;

/* The largest document fits into a workspace, and the others then still have half of that. */
static const Amount workspace_limit = {.all = MAX_DOCUMENT_BYTES + 32 * MIB,
									   .large = MAX_DOCUMENT_BYTES};
static const Amount total_limit = {.all = MAX_DOCUMENT_BYTES + 128 * MIB,
								   .large = MAX_DOCUMENT_BYTES + 64 * MIB};

static HTAB *usages;
static Amount total_held;
static FairQueue queue;

#define room_at(iter) dlist_container(Room, waiter.node, (iter).cur)

static int64
large_part(int64 bytes)
{
	return bytes > SMALL_ROOM_BYTES ? bytes : 0;
}

/* The amount once a room in it has gone from one size to another. */
static Amount
resized(Amount amount, int64 from, int64 to)
{
	return (Amount){amount.all + to - from, amount.large + large_part(to) - large_part(from)};
}

static bool
is_within(Amount amount, Amount limit)
{
	return amount.all <= limit.all && amount.large <= limit.large;
}

static bool
fits_workspace(const Room *room, int64 bytes)
{
	return is_within(resized(room->usage->held, room->bytes, bytes), workspace_limit);
}

static bool
fits_total(const Room *room, int64 bytes)
{
	return is_within(resized(total_held, room->bytes, bytes), total_limit);
}

static void
resize(Room *room, int64 bytes)
{
	if (room->bytes == 0)
		room->held_since = loop_now();
	room->usage->held = resized(room->usage->held, room->bytes, bytes);
	total_held = resized(total_held, room->bytes, bytes);
	room->bytes = bytes;
}

/*
 * Serve the queue in its order.  A large reservation does not pass one that lacks the
 * same memory, or the largest would never get theirs.
 */
static void
grant_reservations(void)
{
	dlist_mutable_iter iter;
	bool is_total_spoken_for = false;

	dlist_foreach_modify(iter, &queue.waiters)
	{
		room_at(iter)->usage->has_unserved = false;
	}
	dlist_foreach_modify(iter, &queue.waiters)
	{
		Room *room = room_at(iter);
		int64 bytes = room->waiter.expected;

		if (large_part(bytes) > 0 && (is_total_spoken_for || room->usage->has_unserved))
			continue;

		if (!fits_workspace(room, bytes))
			room->usage->has_unserved = true;
		else if (!fits_total(room, bytes))
			is_total_spoken_for = true;
		else
		{
			fair_queue_remove(&room->waiter);
			fair_queue_charge(&queue, &room->waiter, bytes);
			resize(room, bytes);
			room->granted(room->arg);
		}
	}
}

/* "granted" tells of a reservation that was met.  It must not touch any room. */
void
room_open(Room *room, const char *workspace, Callback granted, void *arg)
{
	Usage *usage;
	bool found;

	if (usages == NULL)
		usages = id_table_create("crabtel rooms", sizeof(Usage), TopMemoryContext);
	usage = id_table_enter(usages, workspace, sizeof(Usage), &found);
	usage->room_count++;
	*room = (Room){
		.usage = usage, .waiter = {.workspace = usage->workspace}, .granted = granted, .arg = arg};
}

void
room_close(Room *room)
{
	room_release(room);
	if (--room->usage->room_count == 0)
		hash_search(usages, room->usage->workspace, HASH_REMOVE, NULL);
}

/* Have an empty room wait for so many bytes.  It may get them at once. */
void
room_reserve(Room *room, int64 bytes)
{
	Assert(room->bytes == 0 && bytes <= workspace_limit.large);
	fair_queue_add(&queue, &room->waiter, bytes);
	grant_reservations();
}

/* Make the room hold at least so many bytes.  Returns false if they do not fit now. */
bool
room_grow(Room *room, int64 bytes)
{
	if (bytes <= room->bytes)
		return true;
	if (!fits_workspace(room, bytes) || !fits_total(room, bytes))
		return false;
	resize(room, bytes);
	return true;
}

/* Give up what it holds, or what it waits for. */
void
room_release(Room *room)
{
	fair_queue_remove(&room->waiter);
	resize(room, 0);
	grant_reservations();
}

/* Does "held", of which a room has "bytes", leave too little for a reservation? */
static bool
is_part_of_shortage(int64 bytes, Amount held, int64 wanted, Amount limit)
{
	Amount needed = resized(held, 0, wanted);

	return (bytes > 0 && needed.all > limit.all) ||
		   (large_part(bytes) > 0 && needed.large > limit.large);
}

/* Is anyone waiting for memory that this room holds? */
bool
room_is_in_the_way(const Room *room)
{
	dlist_iter iter;

	dlist_foreach(iter, &queue.waiters)
	{
		const Room *other = room_at(iter);
		int64 wanted = other->waiter.expected;

		if (fits_workspace(other, wanted)
				? is_part_of_shortage(room->bytes, total_held, wanted, total_limit)
				: other->usage == room->usage &&
					  is_part_of_shortage(room->bytes, room->usage->held, wanted, workspace_limit))
			return true;
	}
	return false;
}
