/*
 * runs.h
 *	  Adds up a report's samples from the warehouse.
 */
#ifndef CRABTEL_RUNS_H
#define CRABTEL_RUNS_H

#include "history/usage.h"

extern void usage_add_up_fleet(const UsageQuery *query);

#endif
