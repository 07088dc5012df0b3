/*
 * room.h
 *	  The memory that polls may hold, in total and in one workspace.
 */
#ifndef CRABTEL_ROOM_H
#define CRABTEL_ROOM_H

#include "base/event_loop.h"
#include "workers/ingester/fair_queue.h"

/* Rooms up to this size have a reserve, which larger ones cannot take. */
#define SMALL_ROOM_BYTES ((int64) 2 * 1024 * 1024)

/* Embed it in its owner, which closes it before going away. */
typedef struct Room
{
	int64 bytes;
	Millis held_since;

	struct Usage *usage; /* of its workspace */
	Waiter waiter;
	Callback granted;
	void *arg;
} Room;

extern void room_open(Room *room, const char *workspace, Callback granted, void *arg);
extern void room_close(Room *room);

extern void room_reserve(Room *room, int64 bytes);
extern bool room_grow(Room *room, int64 bytes);
extern void room_release(Room *room);
extern bool room_is_in_the_way(const Room *room);

#endif
