/*
 * time_range.c
 *	  What a range of time and its step may be.
 */
#include "postgres.h"

#include "formats/text/time_range.h"
#include "formats/text/timestamp.h"

#define MAX_BUCKETS 1000000
#define MAX_STEP_DAYS 40000
#define MIN_STEP 1000

/* Nothing is stored outside the years 1 to 9999, and inside them nothing overflows. */
TimestampTz
clamp_time(TimestampTz ts)
{
	return Max(FIRST_WRITABLE_TIME, Min(ts, END_OF_WRITABLE_TIME));
}

int64
interval_microseconds(const Interval *interval, const char *name)
{
	double length = (double) interval->day * USECS_PER_DAY + (double) interval->time;

	if (interval->month != 0)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("%s cannot be given in months or years, which differ in length", name),
				errhint("Give it in days, or call usage_report() for each month."));
	if (length < MIN_STEP || length > (double) MAX_STEP_DAYS * USECS_PER_DAY ||
		abs(interval->day) > MAX_STEP_DAYS)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("%s must be from 1 millisecond to %d days", name, MAX_STEP_DAYS));
	return interval->day * USECS_PER_DAY + interval->time;
}

void
check_bucket_count(int64 count)
{
	if (count > MAX_BUCKETS)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("the range has %lld buckets, and the limit is %d", (long long) count,
					   MAX_BUCKETS),
				errhint("Choose a longer step or a shorter range."));
}
