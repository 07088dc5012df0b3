/*
 * reports.h
 *	  What the reports share: who may ask, and what a range and a step may be.
 */
#ifndef CRABTEL_REPORTS_H
#define CRABTEL_REPORTS_H

#include "datatype/timestamp.h"
#include "fmgr.h"

extern Oid *check_report_call(FunctionCallInfo fcinfo);
extern TimestampTz clamp_time(TimestampTz ts);
extern int64 interval_microseconds(const Interval *interval, const char *name);
extern void check_bucket_count(int64 count);

#endif
