/*
 * timestamp.h
 *	  Reads and writes the times in JSON records.
 */
#ifndef CRABTEL_TIMESTAMP_H
#define CRABTEL_TIMESTAMP_H

#include "datatype/timestamp.h"

extern bool timestamp_parse(const char *text, size_t length, TimestampTz *result);
extern bool timestamp_is_writable(TimestampTz time);
extern char *timestamp_rfc3339(TimestampTz time);

#endif
