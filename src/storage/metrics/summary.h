/*
 * summary.h
 *	  The rollup of a slice of one sandbox's samples.
 */
#ifndef CRABTEL_SUMMARY_H
#define CRABTEL_SUMMARY_H

#include "storage/metrics/metrics.h"

/* A sample covers the time until the next one, but no more than this. */
#define MAX_COVER (120 * USECS_PER_SEC)

typedef struct Gauge
{
	int64 count;
	double sum;
	double peak;
	double integral; /* over the covered microseconds */
} Gauge;

typedef struct Reading
{
	TimestampTz ts;
	int64 value;
} Reading;

typedef struct Counter
{
	bool is_known;
	Reading first;
	Reading last;
	double increase;
} Counter;

/* It ends at its last sample, so it does not depend on what comes before or after. */
typedef struct Summary
{
	int64 count;
	TimestampTz first_ts;
	TimestampTz last_ts;
	int64 covered;
	Gauge gauges[GAUGE_COUNT];
	bool has_last[GAUGE_COUNT];
	double last[GAUGE_COUNT];
	Counter counters[COUNTER_COUNT];
} Summary;

extern void summarize(const Point *points, int count, Summary *summary);
extern void summary_append(Summary *summary, const Summary *later);
extern void gauge_add(Gauge *gauge, const Gauge *more);

extern bytea *summary_pack(const Summary *summary);
extern const char *summary_unpack(const bytea *packed, bool wants_counters, Summary *summary);

static inline bool
summary_has_gap(const Summary *summary)
{
	return summary->covered < summary->last_ts - summary->first_ts;
}

/* No report counts a CPU figure past the limit: it would drown all others, or overflow. */
static inline bool
summary_is_past_limit(const Summary *summary)
{
	return summary->gauges[GAUGE_CPU].peak > MAX_CPU_PERCENT;
}

static inline void
summary_forget_cpu(Summary *summary)
{
	summary->gauges[GAUGE_CPU] = (Gauge){0};
	summary->has_last[GAUGE_CPU] = false;
	summary->last[GAUGE_CPU] = 0;
}

/* A counter that falls was reset, and has counted from zero. */
static inline double
counter_increase(Reading from, Reading to)
{
	return (double) (to.value >= from.value ? to.value - from.value : to.value);
}

#endif
