/*
 * meters.h
 *	  What is billed, in whole units, so that no order of adding changes a sum.
 */
#ifndef CRABTEL_METERS_H
#define CRABTEL_METERS_H

#include "storage/metrics/usage.h"

#ifdef HAVE_INT128
typedef int128 Units;
#else
typedef long double Units;
#endif

/* In the order, and with the units, of the view crabtel_private.meters. */
typedef enum Meter
{
	METER_VCPU,
	METER_CPU,
	METER_MEMORY,
	METER_CREATES,
	METER_RUNNING,
	METER_EGRESS,
	METER_ALLOCATED,
	METER_ESTIMATED,
	METER_UNSIZED,
	METER_COUNT,
} Meter;

/* Zeroed, it is empty. */
typedef struct Meters
{
	Units units[METER_COUNT];
	bits16 known; /* a bit for each meter that anything has been added to */
} Meters;

extern void meters_add_time(Meters *meters, const Spell *spell, int64 length);
extern void meters_add_moment(Meters *meters, const Moment *moment);
extern void meters_add_totals(Meters *meters, const Totals *totals);
extern Datum meters_to_array(const Meters *meters);

/* Have the samples brought anything to bill? */
static inline bool
totals_are_billed(const Totals *totals)
{
	return spell_is_measured(totals->spell) || totals->increase[COUNTER_NET_TX] > 0;
}

#endif
