/*
 * any_time.h
 *	  Reads a time that is written out, or is a number.
 */
#ifndef CRABTEL_ANY_TIME_H
#define CRABTEL_ANY_TIME_H

#include "datatype/timestamp.h"

#include "base/span.h"

/* From this many seconds on, a Unix time of ten digits may also be a date and an hour. */
#define FIRST_DOUBTFUL_SECONDS 2000000000

extern const char *any_time_read(Span text, int64 usual_unit, TimestampTz *result);

#endif
