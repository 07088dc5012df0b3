/*
 * worker.h
 *	  The skeleton that every background worker runs on.
 */
#ifndef CRABTEL_WORKER_H
#define CRABTEL_WORKER_H

#include "base/event_loop.h"
#include "workers/runtime/registry.h"

/* How long to leave work that the database could not take. */
#define WORKER_RETRY_MS 500

/*
 * A worker runs while the extension is installed.  Its functions, and the event
 * loop's callbacks, are called outside any transaction, in a memory context
 * that is reset after each turn of the loop.
 */
typedef struct Worker
{
	WorkerId id;
	const char *synchronous_commit;
	void (*tick)(void);				/* after each turn of the loop, and at least once a second */
	void (*settings_changed)(void); /* optional */
	void (*stop)(void);				/* the extension is gone: let go of everything */
} Worker;

typedef enum Outcome
{
	OUTCOME_COMMITTED,
	OUTCOME_POSTPONED, /* a lock or a full disk was in the way, or the extension is gone */
	OUTCOME_FAILED,
} Outcome;

/* The worker adds to "processed" and "failed"; the rest is the skeleton's. */
extern WorkerStatus worker_status;

extern void worker_main(const Worker *worker) __attribute__((noreturn));
extern void worker_tick_by(Millis due);
extern Outcome worker_transact(const char *activity, Callback work, void *arg);

#endif
