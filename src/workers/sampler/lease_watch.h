/*
 * lease_watch.h
 *	  Keeps a shell open on one lease, and asks it for samples.
 */
#ifndef CRABTEL_LEASE_WATCH_H
#define CRABTEL_LEASE_WATCH_H

#include "probe/probe.h"
#include "transport/tcp/stream.h"
#include "workers/runtime/lease_hosts.h"
#include "workers/sampler/login_gate.h"
#include "workers/sampler/outbox.h"

/* From WATCH_LOGGING_IN on, the timer is set for what the comment says. */
typedef enum WatchState
{
	WATCH_STOPPED,
	WATCH_QUEUED,		/* for its turn to log in */
	WATCH_LOGGING_IN,	/* the deadline */
	WATCH_GREETING,		/* the deadline for the login scripts */
	WATCH_COLLECTING,	/* the next wake-up, when the answer should be there */
	WATCH_ASKING,		/* the end of our patience with df */
	WATCH_ASKING_AGAIN, /* the deadline */
	WATCH_RESTING,		/* the next sample */
	WATCH_BACKING_OFF,	/* the next try */
} WatchState;

typedef struct LeaseWatch
{
	Id id;
	LeaseHost *host;
	uint64 route_revision;
	TimestampTz snapshot_asked_for; /* the latest start or end of a run that was acted on */
	Outbox outbox;

	WatchState state;
	Timer timer;
	LoginTicket ticket;
	Stream *shell;
	Probe probe;
	Millis sampled_for; /* the tick of the latest regular request */
	Millis asked_at;
	bool snapshot_wanted;
	bool urgent; /* someone is likely waiting for the request under way */
	bool session_has_sampled;
	int failures;
	Millis failed_at;
	LoggedFaults logged_faults;
} LeaseWatch;

extern void watch_start(LeaseWatch *watch, LeaseHost *host);
extern void watch_stop(LeaseWatch *watch);
extern void watch_take_snapshot(LeaseWatch *watch);
extern bool watch_has_shell(const LeaseWatch *watch);
extern void watch_ask_processes(LeaseWatch *watch, const List *pids, ProcessCallback on_answer);
extern void watch_apply_settings(LeaseWatch *watch);

#endif
