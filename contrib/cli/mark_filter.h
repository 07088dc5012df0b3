/*
 * mark_filter.h
 *	  Takes file pages out of a high-water mark.
 */
#ifndef CRABTEL_MARK_FILTER_H
#define CRABTEL_MARK_FILTER_H

#include "common.h"

/*
 * The kernel's high-water marks see what happens between our looks, but they include file
 * pages.  Those may have peaked between two looks as well, so we allow for as much more as
 * they have ever grown in two intervals.  The result errs low, and never high.
 */
typedef struct MarkFilter
{
	int64_t latest;
	int64_t most;
	int64_t fastest_growth;
} MarkFilter;

static inline void
filter_observe(MarkFilter *filter, int64_t file_bytes)
{
	filter->fastest_growth = Max(filter->fastest_growth, file_bytes - filter->latest);
	filter->most = Max(filter->most, file_bytes);
	filter->latest = file_bytes;
}

static inline int64_t
filter_allowance(const MarkFilter *filter)
{
	return filter->most + 2 * filter->fastest_growth;
}

#endif
