/*
 * written_time.h
 *	  Reads a date and a time of day, in any spelling that has one meaning.
 */
#ifndef CRABTEL_WRITTEN_TIME_H
#define CRABTEL_WRITTEN_TIME_H

#include "datatype/timestamp.h"

#include "base/span.h"

/* Returns NULL, or a complaint such as "has no year". */
extern const char *written_time_read(Span text, TimestampTz *result);

#endif
