/*
 * window.h
 *	  Merges the pieces of one sandbox's hour.
 */
#ifndef CRABTEL_WINDOW_H
#define CRABTEL_WINDOW_H

#include "history/pieces.h"

/* Is given each run of samples in turn. */
typedef void (*RunTaker)(void *arg, const Summary *run);

/* Where a run that begins at "ts" has to end. */
typedef TimestampTz (*RunLimit)(void *arg, TimestampTz ts);

/* These return NULL, or what is damaged. */
extern const char *window_points(WindowScan *scan, const Window *window, Points *points);
extern const char *window_runs(WindowScan *scan, const Window *window, RunLimit limit,
							   RunTaker take, void *arg);

extern void window_report_damage(int level, const Window *window, const char *problem);

#endif
