/*
 * meters.c
 *	  What is billed, in whole units, so that no order of adding changes a sum.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "utils/array.h"
#include "utils/numeric.h"

#include "query/usage/meters.h"

#define UNITS_PER_VCPU 1e9
#define UNITS_PER_PERCENT 1e7

/* Nothing that is added is as large as the rest of the way to 2^127. */
#define MAX_UNITS ((Units) 1e38)

#define DECIMAL_LIMB INT64CONST(1000000000000000000)

static inline void
add(Meters *meters, Meter meter, Units units)
{
	meters->known |= 1 << meter;
	if ((meters->units[meter] += units) > MAX_UNITS)
		ereport(ERROR, errcode(ERRCODE_NUMERIC_VALUE_OUT_OF_RANGE),
				errmsg("the usage is too large to add up"),
				errhint("Correct the sandboxes' sizes with describe_sandbox()."));
}

/* A damaged summary may hold any number. */
static Units
whole(double amount)
{
	return amount > 0 ? (Units) rint(Min(amount, 1e37)) : 0;
}

/* So many microseconds of a spell. */
void
meters_add_time(Meters *meters, const Spell *spell, int64 length)
{
	const Description *size = &spell->description;

	if (size->memory_bytes >= 0)
		add(meters, METER_ALLOCATED, (Units) size->memory_bytes * length);
	if (spell->state == STATE_PAUSED)
		return;

	add(meters, METER_RUNNING, length);
	if (size->vcpus >= 0)
		add(meters, METER_VCPU, (Units) (int64) rint(size->vcpus * UNITS_PER_VCPU) * length);
	else
		add(meters, METER_UNSIZED, length);
	if (spell->is_estimated)
		add(meters, METER_ESTIMATED, length);
}

void
meters_add_moment(Meters *meters, const Moment *moment)
{
	if (moment->is_create)
		add(meters, METER_CREATES, 1);
	else
		add(meters, METER_EGRESS, moment->sent_bytes);
}

void
meters_add_totals(Meters *meters, const Totals *totals)
{
	if (totals->spell->state == STATE_SAMPLED)
		meters_add_time(meters, totals->spell, totals->covered);
	if (totals->is_measured[GAUGE_CPU])
		add(meters, METER_CPU, whole(totals->gauges[GAUGE_CPU].integral * UNITS_PER_PERCENT));
	if (totals->is_measured[GAUGE_MEMORY])
		add(meters, METER_MEMORY, whole(totals->gauges[GAUGE_MEMORY].integral));
	if (totals->elapsed[COUNTER_NET_TX] > 0)
		add(meters, METER_EGRESS, whole(totals->increase[COUNTER_NET_TX]));
}

static Numeric
units_to_numeric(Units units)
{
	Units above = (Units) (int64) (units / DECIMAL_LIMB / DECIMAL_LIMB) * DECIMAL_LIMB;

	if (units <= PG_INT64_MAX)
		return int64_to_numeric((int64) units);
	above += (int64) (units / DECIMAL_LIMB - above);
	return numeric_add_opt_error(
		numeric_mul_opt_error(units_to_numeric(above), int64_to_numeric(DECIMAL_LIMB), NULL),
		int64_to_numeric((int64) (units - above * DECIMAL_LIMB)), NULL);
}

/* A numeric[], with NULL for what is not known. */
Datum
meters_to_array(const Meters *meters)
{
	Datum values[METER_COUNT];
	bool nulls[METER_COUNT];

	for (Meter meter = 0; meter < METER_COUNT; meter++)
	{
		nulls[meter] = !(meters->known & (1 << meter));
		values[meter] = nulls[meter] ? 0 : NumericGetDatum(units_to_numeric(meters->units[meter]));
	}
	return PointerGetDatum(construct_md_array(values, nulls, 1, (int[]){METER_COUNT}, (int[]){1},
											  NUMERICOID, -1, false, TYPALIGN_INT));
}
