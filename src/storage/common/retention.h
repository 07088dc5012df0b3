/*
 * retention.h
 *	  Tells writers which rows expire() will take at once.
 */
#ifndef CRABTEL_RETENTION_H
#define CRABTEL_RETENTION_H

#include "datatype/timestamp.h"

typedef struct Retention Retention;

extern Retention *retention_read(const char *store);
extern TimestampTz retention_cutoff(const Retention *retention, const text *workspace);
extern void tell_of_past_retention(int64 count);

#endif
