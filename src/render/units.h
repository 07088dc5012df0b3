/*
 * units.h
 *	  Bytes and durations as people read them.
 */
#ifndef CRABTEL_UNITS_H
#define CRABTEL_UNITS_H

extern char *format_bytes(double bytes);
extern char *format_seconds(int64 seconds);

#endif
