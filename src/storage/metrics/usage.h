/*
 * usage.h
 *	  Adds up sandboxes' samples by bucket of time.
 */
#ifndef CRABTEL_USAGE_H
#define CRABTEL_USAGE_H

#include "storage/metrics/summary.h"

/* What one sandbox did in one bucket. */
typedef struct Totals
{
	const text *sandbox;
	double vcpus; /* negative if unknown; only with "wants_vcpus" */
	int64 bucket; /* steps from the origin */
	int64 samples;
	int64 covered; /* microseconds */
	Gauge gauges[GAUGE_COUNT];
	bool is_measured[GAUGE_COUNT]; /* during any of the covered time */
	double increase[COUNTER_COUNT];
	int64 elapsed[COUNTER_COUNT]; /* the microseconds in which that came about */
} Totals;

typedef struct UsageQuery
{
	const text *workspace;
	const text *sandbox; /* NULL for all */
	TimestampTz since;
	TimestampTz until;
	TimestampTz origin;
	int64 step;
	bool wants_counters;
	bool wants_vcpus;

	/* Is called once for each sandbox and bucket with covered time, in order for each sandbox. */
	void (*take)(void *arg, const Totals *totals);
	void *arg;
} UsageQuery;

extern void usage_add_up(const UsageQuery *query);

/* For slices from elsewhere.  A finder returns a negative number if it does not know. */
typedef struct Usage Usage;
typedef double (*VcpuFinder)(void *arg, const text *sandbox);

extern Usage *usage_begin(const UsageQuery *query, VcpuFinder find_vcpus, void *finder_arg);
extern TimestampTz usage_first_hour(const UsageQuery *query);
extern void usage_take_slice(Usage *usage, const text *sandbox, const Summary *slice);
extern void usage_end(Usage *usage);

#endif
