/*
 * reals.c
 *	  Packs a column of doubles, given as their bits.
 *
 * Most were written with few decimals.  If all in a column come back exactly from
 * whole numbers of 10^-decimals, those are what is packed.
 */
#include "postgres.h"

#include <math.h>

#include "storage/codec/integers.h"
#include "storage/codec/points.h"
#include "storage/codec/reals.h"

#define MAX_DECIMALS 15
#define RAW_BITS (MAX_DECIMALS + 1)
#define MAX_EXACT_INTEGER 9007199254740992.0

static const double powers_of_ten[MAX_DECIMALS + 1] = {
	1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};

static uint64
from_decimal(uint64 scaled, uint64 decimals)
{
	return (Value){.real = (double) (int64) scaled / powers_of_ten[decimals]}.integer;
}

/* Returns false unless every value would come back exactly. */
static bool
to_decimals(const uint64 *values, int count, int decimals, uint64 *scaled)
{
	for (int i = 0; i < count; i++)
	{
		double whole = rint((Value){.integer = (int64) values[i]}.real * powers_of_ten[decimals]);

		if (!(fabs(whole) < MAX_EXACT_INTEGER))
			return false;
		scaled[i] = (int64) whole;
		if (from_decimal(scaled[i], decimals) != values[i])
			return false;
	}
	return true;
}

/* There must be at least one value.  They may be overwritten. */
void
put_reals(StringInfo out, uint64 *values, int count)
{
	uint64 *scaled = palloc(count * sizeof(uint64));
	int decimals = 0;

	while (decimals < RAW_BITS && !to_decimals(values, count, decimals, scaled))
		decimals++;
	put_varint(out, decimals);
	put_integers(out, decimals == RAW_BITS ? values : scaled, count);
	pfree(scaled);
}

void
get_reals(ByteReader *in, uint64 *values, int count)
{
	uint64 decimals = get_varint(in);

	bytes_require(in, decimals <= RAW_BITS);
	get_integers(in, values, count);
	for (int i = 0; i < count && decimals < RAW_BITS; i++)
		values[i] = from_decimal(values[i], decimals);
}
