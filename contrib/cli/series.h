/*
 * series.h
 *	  Memory and CPU over a whole run, in bounded room.
 */
#ifndef CRABTEL_SERIES_H
#define CRABTEL_SERIES_H

#include "common.h"

#define SERIES_POINTS 512

typedef struct Point
{
	int64_t peak_memory;
	double cpu_time;   /* in microseconds */
	double peak_cores; /* the most over a quarter of a second */
} Point;

typedef struct Series
{
	Micros step;
	int count;
	Point points[SERIES_POINTS];

	/* The latest look */
	Micros elapsed;
	Micros cpu_time;
	int64_t memory;

	/* Where the stretch began whose cores are being counted */
	Micros stretch_elapsed;
	Micros stretch_cpu_time;
} Series;

extern void series_add(Series *series, Micros elapsed, int64_t memory, int64_t peak,
					   Micros cpu_time);
extern double series_cores(const Series *series, int place);

#endif
