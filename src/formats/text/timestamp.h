/*
 * timestamp.h
 *	  Reads, writes and rounds times.
 */
#ifndef CRABTEL_TIMESTAMP_H
#define CRABTEL_TIMESTAMP_H

#include "datatype/timestamp.h"

#define UNIX_EPOCH ((UNIX_EPOCH_JDATE - POSTGRES_EPOCH_JDATE) * USECS_PER_DAY)

/* RFC 3339 has the years 1 to 9999. */
#define FIRST_WRITABLE_TIME (INT64CONST(-730119) * USECS_PER_DAY)
#define END_OF_WRITABLE_TIME (INT64CONST(2921940) * USECS_PER_DAY)

extern bool timestamp_parse(const char *text, size_t length, TimestampTz *result);
extern bool timestamp_is_writable(TimestampTz time);
extern char *timestamp_rfc3339(TimestampTz time);

/* How many whole steps lie between "origin" and "ts"; negative before it. */
static inline int64
steps_from(TimestampTz origin, TimestampTz ts, int64 step)
{
	return (ts - origin) / step - ((ts - origin) % step < 0);
}

/* In UTC, whatever the session's zone. */
static inline TimestampTz
hour_of(TimestampTz ts)
{
	return steps_from(0, ts, USECS_PER_HOUR) * USECS_PER_HOUR;
}

#endif
