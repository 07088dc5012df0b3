/*
 * forkd_node.h
 *	  Reads a metering report on its own, as a pod gives it.
 */
#ifndef CRABTEL_FORKD_NODE_H
#define CRABTEL_FORKD_NODE_H

#include "base/span.h"

extern const char *metering_report_read(Span text, Datum *report, bool *is_empty);

#endif
