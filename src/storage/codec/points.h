/*
 * points.h
 *	  The samples of one series, in memory.
 */
#ifndef CRABTEL_POINTS_H
#define CRABTEL_POINTS_H

#include "datatype/timestamp.h"

#include "formats/text/timestamp.h"

#define POINT_MAX_VALUES 6

/* In one hour of one series, which has to fit in memory.  It is more than one a millisecond. */
#define MAX_POINTS_PER_HOUR 4000000

typedef union Value
{
	int64 integer;
	double real;
} Value;

typedef struct Point
{
	TimestampTz ts;
	uint32 nulls;	/* bit i is for values[i], which is then zero */
	uint32 arrival; /* for points_settle() */
	Value values[POINT_MAX_VALUES];
} Point;

/* Zero it to begin.  It stays in the memory context where it first grew. */
typedef struct Points
{
	Point *items;
	int count;
	int capacity;
} Points;

extern Point *points_extend(Points *points, int count);
extern void points_settle(Points *points);
extern int count_before(const Point *points, int count, TimestampTz end);

static inline bool
point_has(const Point *point, int column)
{
	return (point->nulls & (1U << column)) == 0;
}

#endif
