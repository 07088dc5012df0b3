/*
 * dirty_ranges.h
 *	  Tells the keeper which rows have yet to be shipped to the warehouse.
 */
#ifndef CRABTEL_DIRTY_RANGES_H
#define CRABTEL_DIRTY_RANGES_H

#include "datatype/timestamp.h"
#include "utils/array.h"

/* Zero it to begin. */
typedef struct Notices
{
	ArrayBuildState *workspaces;
	ArrayBuildState *firsts;
	ArrayBuildState *lasts;
} Notices;

extern bool are_notices_wanted(void);
extern void notices_add(Notices *notices, const text *workspace, TimestampTz first,
						TimestampTz last);
extern void notices_store(const Notices *notices, const char *store);

#endif
