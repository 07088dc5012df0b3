/*
 * registry.h
 *	  The list of workers, and what they share with backends.
 */
#ifndef CRABTEL_REGISTRY_H
#define CRABTEL_REGISTRY_H

#include "datatype/timestamp.h"
#include "port/atomics.h"
#include "postmaster/bgworker.h"
#include "storage/latch.h"
#include "storage/spin.h"

#include "base/fault.h"

typedef enum WorkerId
{
	WORKER_SAMPLER,
	WORKER_INGESTER,
	WORKER_KEEPER,
	WORKER_PORTAL, /* the keeper starts it, while there is something to listen on */
	WORKER_COUNT,
} WorkerId;

typedef enum WorkerState
{
	WORKER_NOT_STARTED,
	WORKER_STARTING,
	WORKER_NO_DATABASE,
	WORKER_NO_EXTENSION,
	WORKER_WRONG_VERSION,
	WORKER_SUBSCRIBER,
	WORKER_RUNNING,
	WORKER_RESTARTING,
} WorkerState;

/* Tables whose changes workers follow. */
typedef enum Topic
{
	TOPIC_LEASES,
	TOPIC_RUNS,
	TOPIC_SOURCES,
	TOPIC_CONTROLS,
	TOPIC_SANDBOXES,
	TOPIC_EVENTS,
	TOPIC_TOKENS,
	TOPIC_WAREHOUSE,
	TOPIC_COUNT,
} Topic;

/* What a worker shows of itself.  The counts run from the server's start. */
typedef struct WorkerStatus
{
	WorkerState state;
	int pid;
	Latch *latch;
	TimestampTz started_at;
	TimestampTz heartbeat_at;
	int64 starts;
	int64 processed;
	int64 failed;
	int64 errors;
	Fault last_error; /* cleared once the work succeeds again */
	bool connect_failed;
} WorkerStatus;

typedef struct Registry
{
	pg_atomic_uint32 changes[TOPIC_COUNT];
	slock_t mutex;
	WorkerStatus workers[WORKER_COUNT];
} Registry;

/* NULL without the preload. */
extern Registry *registry;

extern BackgroundWorker describe_worker(const char *name, Datum argument);
extern void registry_install(void);
extern void registry_keep_portal_running(void);
extern WorkerStatus registry_read(WorkerId id);
extern void registry_publish(WorkerId id, const WorkerStatus *status);

#endif
