/*
 * dirty_ranges.h
 *	  Tells the keeper which rows have yet to be shipped to the warehouse.
 */
#ifndef CRABTEL_DIRTY_RANGES_H
#define CRABTEL_DIRTY_RANGES_H

#include "datatype/timestamp.h"
#include "utils/array.h"

/* Zero it to begin. */
typedef struct DirtyRanges
{
	ArrayBuildState *workspaces;
	ArrayBuildState *firsts;
	ArrayBuildState *lasts;
} DirtyRanges;

extern bool are_dirty_ranges_wanted(void);
extern void dirty_ranges_add(DirtyRanges *ranges, const text *workspace, TimestampTz first,
							 TimestampTz last);
extern void dirty_ranges_store(const DirtyRanges *ranges, const char *store);

#endif
