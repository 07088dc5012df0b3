/*
 * summaries.h
 *	  Adds up a report's samples from the warehouse.
 */
#ifndef CRABTEL_SUMMARIES_H
#define CRABTEL_SUMMARIES_H

#include "storage/metrics/usage.h"

extern void usage_add_up_warehouse(const UsageQuery *query);

#endif
