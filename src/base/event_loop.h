/*
 * event_loop.h
 *	  Sockets and timers of a background worker.
 */
#ifndef CRABTEL_EVENT_LOOP_H
#define CRABTEL_EVENT_LOOP_H

#include <sys/epoll.h>

#include "lib/pairingheap.h"

/* Milliseconds on a clock that never jumps. */
typedef int64 Millis;

typedef void (*Callback)(void *arg);
typedef void (*SocketCallback)(void *arg, int fd, uint32 events);

/* Embed it in its owner, which sets "fire" and "arg", and cancels it before going away. */
typedef struct Timer
{
	Callback fire;
	void *arg;
	bool armed;
	Millis due;
	pairingheap_node node;
} Timer;

extern void loop_init(void);
extern void loop_turn(void);
extern Millis loop_now(void);
extern void loop_wake_for_sockets(bool at_once);

extern bool loop_has_spare_descriptors(void);
extern bool loop_watch(int fd, uint32 events, SocketCallback ready, void *arg);
extern void loop_unwatch(int fd);

extern void timer_set(Timer *timer, Millis due);
extern void timer_set_by(Timer *timer, Millis due);
extern void timer_cancel(Timer *timer);

/* Work that is due at round times shares its wake-ups. */
static inline Millis
next_multiple(Millis after, Millis step)
{
	return after - after % step + step;
}

#endif
