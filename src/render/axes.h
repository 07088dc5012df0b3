/*
 * axes.h
 *	  Round numbers and round times for a chart's axes, and figures with their units.
 */
#ifndef CRABTEL_AXES_H
#define CRABTEL_AXES_H

#include "datatype/timestamp.h"

extern char *format_figure(double value, const char *unit);
extern char *format_level(double value, const char *unit);
extern double value_step(double peak, const char *unit);
extern int64 time_step(int64 span);
extern char *format_tick(TimestampTz time, int64 step);
extern char *format_instant(TimestampTz time);

#endif
