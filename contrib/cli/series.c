/*
 * series.c
 *	  Memory and CPU over a whole run, in bounded room.
 *
 * When the series is full, neighbours are merged and keep their peaks.
 */
#include "series.h"

/* The kernel counts CPU time in hundredths of a second, so a shorter step would be noise. */
#define FIRST_STEP (250 * MILLISECOND)

static void
halve(Series *series)
{
	for (int i = 0; i < SERIES_POINTS / 2; i++)
	{
		Point left = series->points[2 * i];
		Point right = series->points[2 * i + 1];

		series->points[i] =
			(Point){Max(left.peak_memory, right.peak_memory), left.cpu_time + right.cpu_time,
					Max(left.peak_cores, right.peak_cores)};
	}
	memset(series->points + SERIES_POINTS / 2, 0, sizeof(series->points) / 2);
	series->step *= 2;
}

/* Share the CPU time since the latest look among the points that it spans. */
static void
fill_interval(Series *series, Micros elapsed, int64_t memory, Micros cpu_time)
{
	double cores = (double) (cpu_time - series->cpu_time) / (double) (elapsed - series->elapsed);

	for (Micros from = series->elapsed; from < elapsed;)
	{
		Point *point = &series->points[from / series->step];
		Micros until = Min(elapsed, (from / series->step + 1) * series->step);

		point->cpu_time += cores * (double) (until - from);
		point->peak_memory = Max(point->peak_memory, Min(series->memory, memory));
		from = until;
	}
}

/* "peak" is the most memory since the latest look, and "cpu_time" all so far.  Zero it to begin. */
void
series_add(Series *series, Micros elapsed, int64_t memory, int64_t peak, Micros cpu_time)
{
	Point *point;

	elapsed = Max(elapsed, series->elapsed + 1);
	cpu_time = Max(cpu_time, series->cpu_time);
	series->step = Max(series->step, FIRST_STEP);
	while (elapsed > series->step * SERIES_POINTS)
		halve(series);

	fill_interval(series, elapsed, memory, cpu_time);
	series->count = (int) ((elapsed - 1) / series->step) + 1;
	point = &series->points[series->count - 1];
	point->peak_memory = Max(point->peak_memory, peak);

	if (elapsed - series->stretch_elapsed >= FIRST_STEP)
	{
		double cores = (double) (cpu_time - series->stretch_cpu_time) /
					   (double) (elapsed - series->stretch_elapsed);

		point->peak_cores = Max(point->peak_cores, cores);
		series->stretch_elapsed = elapsed;
		series->stretch_cpu_time = cpu_time;
	}
	series->elapsed = elapsed;
	series->cpu_time = cpu_time;
	series->memory = memory;
}

/* The mean of a point.  The last may be a sliver, in which one tick of the clock would loom large.
 */
double
series_cores(const Series *series, int place)
{
	Micros length = Min(series->step, series->elapsed - place * series->step);

	if (place > 0 && length < FIRST_STEP)
		return (series->points[place - 1].cpu_time + series->points[place].cpu_time) /
			   (double) (series->step + length);
	return series->points[place].cpu_time / (double) length;
}
