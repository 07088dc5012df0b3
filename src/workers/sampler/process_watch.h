/*
 * process_watch.h
 *	  Follows the process that one sandbox names, from reading to reading.
 */
#ifndef CRABTEL_PROCESS_WATCH_H
#define CRABTEL_PROCESS_WATCH_H

#include "base/event_loop.h"
#include "base/id_table.h"
#include "pg/row.h"
#include "probe/cpu_meter.h"
#include "probe/process_reading.h"

typedef enum ProcessState
{
	PID_WAITING,
	PID_RUNNING,
	PID_UNREADABLE,
	PID_GONE, /* for good */
} ProcessState;

/* Zero-padded, since it is hashed whole. */
typedef struct SandboxKey
{
	Id workspace;
	Id id;
} SandboxKey;

typedef struct ProcessWatch
{
	SandboxKey sandbox;
	int pid;
	TimestampTz named_at;
	char identity[64]; /* "BOOT_ID/START", once it has been seen */
	ProcessState state;
	const char *problem; /* a literal, or NULL */
	bool is_stored;		 /* the sandbox's row agrees with the three above */
	bool listed;		 /* in the reload under way */

	Millis due;
	bool awaited;
	TimestampTz asked_at;
	Millis deadline; /* for the answer */
	CpuMeter meter;
} ProcessWatch;

extern void process_watch_load(ProcessWatch *watch, const Row *row);
extern void process_watch_take(ProcessWatch *watch, const ProcessReading *reading);
extern void process_watch_fail(ProcessWatch *watch, const char *problem);
extern void process_watch_store(const ProcessWatch *watch);

#endif
