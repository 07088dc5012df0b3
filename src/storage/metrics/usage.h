/*
 * usage.h
 *	  Adds up sandboxes' samples by bucket of time.
 */
#ifndef CRABTEL_USAGE_H
#define CRABTEL_USAGE_H

#include "storage/ledger/life.h"
#include "storage/metrics/summary.h"

/* What one sandbox did in one bucket, in spells that are alike. */
typedef struct Totals
{
	const text *sandbox;
	const Life *life;
	const Spell *spell; /* one of them */
	int64 bucket;		/* steps from the origin */
	int64 samples;
	bool is_first_with_samples; /* of the sandbox in this bucket */
	int64 covered;				/* microseconds */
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

	/* Gives a sandbox's life, as life_copy_spells() does.  Without it, all samples count. */
	Life *(*find_life)(void *arg, const text *sandbox);
	void *finder_arg;

	/* Is given each sandbox's totals in order.  It may be NULL, as may the next. */
	void (*take)(void *arg, const Totals *totals);

	/* Is given each unbroken time that samples cover where no fact tells the state. */
	void (*take_cover)(void *arg, const text *sandbox, const Spell *cover);
	void *arg;
} UsageQuery;

extern void usage_add_up(const UsageQuery *query);

/* For slices from elsewhere. */
typedef struct Usage Usage;

extern Usage *usage_begin(const UsageQuery *query);
extern TimestampTz usage_first_hour(const UsageQuery *query);
extern bool usage_needs_cuts(Usage *usage, const text *sandbox, const Summary *slice);
extern void usage_take_slice(Usage *usage, const text *sandbox, const Summary *slice);
extern void usage_end(Usage *usage);

#endif
