/*
 * time_zone.h
 *	  What the name of a time zone stands for.
 */
#ifndef CRABTEL_TIME_ZONE_H
#define CRABTEL_TIME_ZONE_H

#include "datatype/timestamp.h"

extern const char *time_zone_offset(const char *name, Timestamp local, int *seconds_east);

#endif
