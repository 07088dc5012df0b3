/*
 * timestamp.h
 *	  Reads and writes the times in JSON records.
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

#endif
