/*
 * lease_run.h
 *	  The steps around a run on a named lease through libpq, which get the sampler's snapshots.
 */
#ifndef CRABTEL_LEASE_RUN_H
#define CRABTEL_LEASE_RUN_H

#include "report.h"

extern bool lease_run_begin(Run *run, Micros *clock_offset);
extern int lease_run_await_snapshot(const Run *run, const char *which);
extern void lease_run_print_history(const Run *run);

#endif
