/*
 * bin.c
 *	  The bins in which hourly histograms count durations.
 */
#include "postgres.h"

#include <math.h>

#include "fmgr.h"

/* SQL: round up to three digits, or a thousandth.  That adds under 1%, and keeps round bounds. */
PG_FUNCTION_INFO_V1(crabtel_bin);
Datum
crabtel_bin(PG_FUNCTION_ARGS)
{
	double value = PG_GETARG_FLOAT8(0);
	int exponent = value >= 1 ? (int) floor(log10(Min(value, 1e300))) - 2 : -3;
	double power = pow(10, abs(exponent));
	double units;

	if (exponent >= 0)
		PG_RETURN_FLOAT8(ceil(value / power) * power);

	/* 0.07 * 100 is a little over 7. */
	units = rint(value * power);
	PG_RETURN_FLOAT8((units / power < value ? units + 1 : units) / power);
}
