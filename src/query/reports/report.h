/*
 * report.h
 *	  The way into every report: who may ask, and with what arguments.
 */
#ifndef CRABTEL_REPORT_H
#define CRABTEL_REPORT_H

#include "fmgr.h"

extern Oid *check_report_call(FunctionCallInfo fcinfo);

#endif
