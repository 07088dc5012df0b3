/*
 * feed.h
 *	  A source at work: what files, streams and polls share.
 */
#ifndef CRABTEL_FEED_H
#define CRABTEL_FEED_H

#include "base/event_loop.h"
#include "base/fault.h"
#include "ingest/intake.h"
#include "workers/runtime/lease_hosts.h"

typedef struct Feed Feed;

typedef struct FeedMethods
{
	size_t size; /* of a struct that begins with a Feed */

	/* Do a bounded piece of work, and see to being called again. */
	void (*step)(Feed *feed);
	/* Close any connection, and keep all else. */
	void (*disconnect)(Feed *feed);
	/* Only for feeds that can be FEED_CONNECTED. */
	void (*send)(Feed *feed, const char *line);
} FeedMethods;

typedef enum FeedState
{
	FEED_CONNECTING,
	FEED_WAITING, /* for a file to appear */
	FEED_FOLLOWING,
	FEED_CONNECTED,
	FEED_POLLING,
	FEED_BLOCKED, /* by the database */
	FEED_RETRYING,
} FeedState;

typedef struct FeedStatus
{
	FeedState state;
	Fault fault;
	int64 lag_bytes;
	int64 skipped; /* lines, since the last report */
} FeedStatus;

struct Feed
{
	const FeedMethods *methods;
	MemoryContext memory; /* holds this struct */

	/* From the source */
	char *id;
	char *name;
	char *digest;
	const Kind *kind;
	char *location;
	char *host; /* of a URL */
	int port;
	char *via_lease;
	char *via_lease_id; /* NULL unless that name stands for a lease that can be reached */
	char *workspace;
	Millis poll_interval;
	Millis idle_timeout;
	Millis timeout;
	int64 max_bytes;
	int64 series_limit;
	char *token_path;
	char *ca_path;

	uint64 route_revision;
	Timer timer;
	int failures;
	FeedStatus status;
	FeedStatus reported;
	bool was_reported;
	bool is_blocked;
	Fault blockage;
	LoggedFaults logged_faults;
};

extern const FeedMethods file_feed_methods;
extern const FeedMethods poll_feed_methods;
extern const FeedMethods stream_feed_methods;

/* Runs in the transaction that stores its records. */
typedef void (*FeedWork)(Feed *feed, Intake *intake);

extern void feed_step_in(Feed *feed, Millis delay);
extern void feed_wake(void *feed);
extern bool feed_find_route(Feed *feed, SshHost **via);
extern void feed_fail(Feed *feed, Fault fault);
extern bool feed_commit(Feed *feed, FeedWork work);
extern void feeds_report(List *feeds);

#endif
