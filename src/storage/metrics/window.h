/*
 * window.h
 *	  Merges the chunks of one sandbox's hour.
 */
#ifndef CRABTEL_WINDOW_H
#define CRABTEL_WINDOW_H

#include "storage/metrics/chunks.h"

typedef struct SliceReader
{
	/* Where a slice that begins at "ts" has to end. */
	TimestampTz (*limit)(void *arg, TimestampTz ts);
	/* Is given each slice of samples in turn. */
	void (*take)(void *arg, const Summary *slice);
	void *arg;
	bool wants_counters;
	bool ends_at_gaps; /* a slice also ends where its samples stop covering */
} SliceReader;

/* These return NULL, or what is damaged. */
extern const char *window_points(WindowScan *scan, const Window *window, Points *points);
extern const char *window_slices_from_rows(WindowScan *scan, const Window *window,
										   const SliceReader *reader);
extern const char *window_slices(WindowScan *scan, const Window *window, const SliceReader *reader);

extern TimestampTz windows_last_sample(WindowScan *scan, const text *workspace, const text *sandbox,
									   TimestampTz after, TimestampTz before);
extern void window_report_damage(int level, const Window *window, const char *problem);

#endif
