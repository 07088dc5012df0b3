/*
 * cpu_meter.h
 *	  Turns a counter of CPU time into a rate, by the clock of the same machine.
 */
#ifndef CRABTEL_CPU_METER_H
#define CRABTEL_CPU_METER_H

#include <math.h>

/* Counters move in ticks of 10 ms, so over less than this a rate is noise. */
#define CPU_METER_MIN_SECONDS 0.05

/* Zero it to start. */
typedef struct CpuMeter
{
	bool is_set;
	double cpu_seconds;
	double uptime;
} CpuMeter;

/* Percent of one core since the last reading.  NaN without one, or if anything ran backwards. */
static inline double
cpu_meter_read(CpuMeter *meter, double cpu_seconds, double uptime)
{
	double elapsed = meter->is_set ? uptime - meter->uptime : NAN;
	double used = cpu_seconds - meter->cpu_seconds;

	if (elapsed >= 0 && elapsed < CPU_METER_MIN_SECONDS)
		return NAN;
	*meter = (CpuMeter){.is_set = true, .cpu_seconds = cpu_seconds, .uptime = uptime};
	return elapsed > 0 && used >= 0 ? round(used / elapsed * 10000) / 100 : NAN;
}

#endif
