/*
 * time_range.h
 *	  What a range of time and its step may be.
 */
#ifndef CRABTEL_TIME_RANGE_H
#define CRABTEL_TIME_RANGE_H

#include "datatype/timestamp.h"

extern TimestampTz clamp_time(TimestampTz ts);
extern int64 interval_microseconds(const Interval *interval, const char *name);
extern void check_bucket_count(int64 count);

#endif
