/*
 * window.h
 *	  Merges the pieces of one sandbox's hour.
 */
#ifndef CRABTEL_WINDOW_H
#define CRABTEL_WINDOW_H

#include "storage/metrics/chunks.h"

typedef struct RunReader
{
	/* Where a run that begins at "ts" has to end. */
	TimestampTz (*limit)(void *arg, TimestampTz ts);
	/* Is given each run of samples in turn. */
	void (*take)(void *arg, const Summary *run);
	void *arg;
	bool wants_counters;
} RunReader;

/* These return NULL, or what is damaged. */
extern const char *window_points(WindowScan *scan, const Window *window, Points *points);
extern const char *window_runs_from_rows(WindowScan *scan, const Window *window,
										 const RunReader *reader);
extern const char *window_runs(WindowScan *scan, const Window *window, const RunReader *reader);

extern void window_report_damage(int level, const Window *window, const char *problem);

#endif
