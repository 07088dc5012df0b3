/*
 * meter.h
 *	  Measures the command's whole process tree, look by look.
 */
#ifndef CRABTEL_METER_H
#define CRABTEL_METER_H

#include <sys/resource.h>

#include "child.h"
#include "process_names.h"
#include "series.h"
#include "tree_memory.h"

/* The figures so far.  Any but the times may be UNKNOWN. */
typedef struct Profile
{
	const char *method;
	Micros wall_time;
	int64_t peak_memory;
	Micros user_time;
	Micros system_time;
	int64_t read_bytes;
	int64_t written_bytes;
	int64_t oom_kills;
	int signal; /* or 0 */

	/* Of the machine */
	int cpus;
	int64_t memory_limit;
} Profile;

typedef struct Meter
{
	Profile profile;
	Series series;
	ProcessNames *names; /* optional */

	Cgroup cgroup;
	Child child;
	Micros started_at;
	Micros look_due;
	Micros tree_look_due;

	ProcessTree tree;
	TreeMemory tree_memory;
	MarkFilter cache_filter;
	int64_t kernel_memory;
	int64_t high_water;
	int64_t earlier_oom_kills;
	struct rusage inherited; /* of a shell's children, if the shell became us by exec() */
} Meter;

extern bool meter_prepare(Meter *meter, const char *run_id, const char *method);
extern void meter_start(Meter *meter, char **command);
extern void meter_run_until(Meter *meter, Micros deadline);
extern void meter_finish(Meter *meter);

#endif
