/*
 * box_figures.h
 *	  The arithmetic that makes a sample of what a box's shell has read.
 */
#ifndef CRABTEL_BOX_FIGURES_H
#define CRABTEL_BOX_FIGURES_H

#include "probe/cpu_meter.h"
#include "probe/sample.h"

/* What one answer leaves for the next.  Zero it for a new shell, as the box may have rebooted. */
typedef struct BoxMeters
{
	CpuMeter host;
	CpuMeter container;
	CpuMeter steal;
} BoxMeters;

extern void box_figures_read(char *sections, BoxMeters *meters, Sample *sample);

#endif
