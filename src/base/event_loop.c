/*
 * event_loop.c
 *	  Sockets and timers of a background worker.
 *
 * A WaitEventSet cannot drop a socket, so sockets live in our own epoll
 * descriptor, and the server waits on that one.  Watches are level-triggered,
 * and a callback must put up with being called for nothing.
 *
 * Once loop_init() is done, watches and timers raise no errors, so library
 * callbacks may use them.
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#include "miscadmin.h"
#include "storage/latch.h"
#include "utils/memutils.h"
#include "utils/wait_event.h"

#include "base/event_loop.h"

#define MAX_DESCRIPTORS 65536

/* Left to the server: failing to open a WAL segment would be a PANIC. */
#define RESERVED_DESCRIPTORS 128

#define EVENTS_PER_CALL 256

/* How long busy sockets may keep the timers waiting. */
#define SOCKET_TURN_MS 10

typedef struct Watch
{
	SocketCallback ready;
	void *arg;
} Watch;

static int epoll_fd = -1;
static WaitEventSet *wait_for_all;
static WaitEventSet *wait_for_latch;
static bool wake_for_sockets = true;
static pairingheap *timers;
static int descriptor_limit;

/* Indexed by descriptor, so that an event for a socket closed meanwhile finds nothing. */
static Watch *watches;

static int
earlier_first(const pairingheap_node *a, const pairingheap_node *b, void *unused)
{
	Millis due_a = pairingheap_const_container(Timer, node, a)->due;
	Millis due_b = pairingheap_const_container(Timer, node, b)->due;

	return (due_a < due_b) - (due_a > due_b);
}

/* The usual soft limit of 1,024 is too low for a fleet. */
static int
raise_descriptor_limit(void)
{
	struct rlimit limit;

	if (getrlimit(RLIMIT_NOFILE, &limit) != 0)
		elog(ERROR, "could not read the limit on open files: %m");
	limit.rlim_cur = Min(limit.rlim_max, MAX_DESCRIPTORS);
	if (setrlimit(RLIMIT_NOFILE, &limit) != 0)
		elog(ERROR, "could not raise the limit on open files: %m");
	return (int) limit.rlim_cur;
}

static WaitEventSet *
create_wait_set(void)
{
#if PG_VERSION_NUM >= 170000
	WaitEventSet *set = CreateWaitEventSet(NULL, 3);
#else
	WaitEventSet *set = CreateWaitEventSet(TopMemoryContext, 3);
#endif

	AddWaitEventToSet(set, WL_LATCH_SET, PGINVALID_SOCKET, MyLatch, NULL);
	AddWaitEventToSet(set, WL_EXIT_ON_PM_DEATH, PGINVALID_SOCKET, NULL, NULL);
	return set;
}

void
loop_init(void)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	descriptor_limit = raise_descriptor_limit();
	watches = palloc0(descriptor_limit * sizeof(Watch));
	timers = pairingheap_allocate(earlier_first, NULL);

	epoll_fd = epoll_create1(EPOLL_CLOEXEC);
	if (epoll_fd < 0)
		elog(ERROR, "could not create an epoll descriptor: %m");

	wait_for_latch = create_wait_set();
	wait_for_all = create_wait_set();
	AddWaitEventToSet(wait_for_all, WL_SOCKET_READABLE, epoll_fd, NULL, NULL);
	MemoryContextSwitchTo(caller);
}

Millis
loop_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (Millis) now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

/* If not at once, sockets are served whenever a timer or the latch wakes us. */
void
loop_wake_for_sockets(bool at_once)
{
	wake_for_sockets = at_once;
}

/* Descriptors are handed out lowest first, so the next one tells how many are in use. */
bool
loop_has_spare_descriptors(void)
{
	int next = fcntl(epoll_fd, F_DUPFD_CLOEXEC, 0);

	if (next < 0)
		return false;
	close(next);
	return next < descriptor_limit - RESERVED_DESCRIPTORS;
}

/* Start watching a descriptor, or change what is awaited of it. */
bool
loop_watch(int fd, uint32 events, SocketCallback ready, void *arg)
{
	struct epoll_event event = {.events = events, .data.fd = fd};

	if (epoll_ctl(epoll_fd, watches[fd].ready ? EPOLL_CTL_MOD : EPOLL_CTL_ADD, fd, &event) != 0)
		return false;
	watches[fd] = (Watch){.ready = ready, .arg = arg};
	return true;
}

/* Call this before closing the descriptor. */
void
loop_unwatch(int fd)
{
	if (watches[fd].ready != NULL)
		epoll_ctl(epoll_fd, EPOLL_CTL_DEL, fd, NULL);
	watches[fd].ready = NULL;
}

void
timer_set(Timer *timer, Millis due)
{
	timer_cancel(timer);
	timer->due = due;
	timer->armed = true;
	pairingheap_add(timers, &timer->node);
}

/* Make the timer fire no later than "due". */
void
timer_set_by(Timer *timer, Millis due)
{
	if (!timer->armed || due < timer->due)
		timer_set(timer, due);
}

void
timer_cancel(Timer *timer)
{
	if (timer->armed)
		pairingheap_remove(timers, &timer->node);
	timer->armed = false;
}

static Timer *
next_timer(void)
{
	if (pairingheap_is_empty(timers))
		return NULL;
	return pairingheap_container(Timer, node, pairingheap_first(timers));
}

/* epoll hands out ready sockets round-robin, and each takes a bounded portion. */
static void
serve_sockets(Millis until)
{
	struct epoll_event events[EVENTS_PER_CALL];
	int count;
	int served = 0;

	do
	{
		count = epoll_wait(epoll_fd, events, lengthof(events), 0);
		for (int i = 0; i < count; i++)
		{
			int fd = events[i].data.fd;

			if (watches[fd].ready != NULL)
				watches[fd].ready(watches[fd].arg, fd, events[i].events);
		}
		served += count;

		/* However late it is, every ready socket gets one turn. */
	} while (count == lengthof(events) ? served < descriptor_limit / 16
									   : count > 0 && loop_now() < until);
}

static void
fire_timers(Millis now)
{
	Timer *timer;

	while ((timer = next_timer()) != NULL && timer->due <= now)
	{
		timer_cancel(timer);
		timer->fire(timer->arg);
	}
}

/* Sleep until the latch is set or something is due, and run the callbacks. */
void
loop_turn(void)
{
	Timer *timer = next_timer();
	long timeout = timer ? (long) Max(timer->due - loop_now(), 0) : -1;
	WaitEvent event;
	Millis woken_at;

	if (WaitEventSetWait(wake_for_sockets ? wait_for_all : wait_for_latch, timeout, &event, 1,
						 PG_WAIT_EXTENSION) > 0 &&
		(event.events & WL_LATCH_SET))
		ResetLatch(MyLatch);

	/*
	 * Sockets go first, and only timers due before that count: an answer that
	 * came while we were busy must not be taken for a timeout.
	 */
	woken_at = loop_now();
	serve_sockets(woken_at + SOCKET_TURN_MS);
	fire_timers(woken_at);
}
