/*
 * points.c
 *	  The samples of one series, in memory.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "storage/codec/points.h"

/* Returns the first of "count" new points, which the caller fills in. */
Point *
points_extend(Points *points, int count)
{
	if (points->count + count > points->capacity)
	{
		size_t size;

		points->capacity = Max(points->count + count, 2 * points->capacity);
		size = points->capacity * sizeof(Point);
		points->items = points->items ? repalloc_huge(points->items, size)
									  : palloc_extended(size, MCXT_ALLOC_HUGE);
	}
	points->count += count;
	return &points->items[points->count - count];
}

static int
compare_points(const void *left, const void *right, void *unused)
{
	const Point *a = left;
	const Point *b = right;

	if (a->ts != b->ts)
		return a->ts < b->ts ? -1 : 1;
	return (a->arrival > b->arrival) - (a->arrival < b->arrival);
}

static bool
is_ascending(const Points *points)
{
	for (int i = 1; i < points->count; i++)
	{
		if (points->items[i].ts <= points->items[i - 1].ts)
			return false;
	}
	return true;
}

/* Put points in time order.  Of those at one instant, the first to arrive stays. */
void
points_settle(Points *points)
{
	int kept = 1;

	if (is_ascending(points))
		return;

	for (int i = 0; i < points->count; i++)
		points->items[i].arrival = i;
	qsort_interruptible(points->items, points->count, sizeof(Point), compare_points, NULL);

	for (int i = 1; i < points->count; i++)
	{
		if (points->items[i].ts != points->items[kept - 1].ts)
			points->items[kept++] = points->items[i];
	}
	points->count = kept;
}

/* How many settled points lie before "end". */
int
count_before(const Point *points, int count, TimestampTz end)
{
	int before = 0;

	while (before < count && points[before].ts < end)
		before++;
	return before;
}
