/*
 * lives.h
 *	  Takes a report through a workspace's lives and samples, here or in the warehouse.
 */
#ifndef CRABTEL_LIVES_H
#define CRABTEL_LIVES_H

#include "storage/metrics/usage.h"

typedef struct Survey
{
	/* Its takers are given the samples, after all lives. */
	UsageQuery *query;
	bool is_fleet;

	/* If not, they may be given only those of sandboxes that are billed by their samples. */
	bool wants_measured;

	/* Is given each life that may touch the range, with the query's "arg". */
	void (*take_life)(void *arg, const text *sandbox, const Life *life);
} Survey;

extern void survey_lives(const Survey *survey);

/* How much of a spell lies in a range. */
static inline int64
spell_overlap(const Spell *spell, TimestampTz since, TimestampTz until)
{
	return Min(spell->end, until) - Max(spell->start, since);
}

#endif
