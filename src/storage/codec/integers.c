/*
 * integers.c
 *	  Packs a column of 64-bit integers into few bits.
 *
 * The first value and a common divisor are taken out.  What is left, or its
 * differences, less a base, are the residuals.  Arithmetic wraps, which makes every
 * step reversible for any input.
 */
#include "postgres.h"

#include "storage/codec/bit_groups.h"
#include "storage/codec/integers.h"

#define PLAN_DIFFERENCES 1
#define PLAN_ZIGZAG 2

typedef struct Plan
{
	uint64 flags;
	uint64 base;
} Plan;

/* Of the differences between values; 0 if there are none. */
static uint64
common_divisor(const uint64 *values, int count)
{
	uint64 divisor = 0;

	for (int i = 1; i < count && divisor != 1; i++)
	{
		uint64 offset = values[i] - values[0];
		uint64 rest = (int64) offset < 0 ? -offset : offset;

		if (values[i] == values[i - 1])
			continue;
		while (divisor != 0)
		{
			uint64 remainder = rest % divisor;

			rest = divisor;
			divisor = remainder;
		}
		divisor = rest;
	}
	return divisor > PG_INT64_MAX ? 1 : divisor;
}

/* Residual i is for values[i + 1].  This also decides on PLAN_ZIGZAG. */
static void
find_residuals(const uint64 *values, int count, Plan *plan, uint64 *residuals)
{
	uint64 previous_mask = plan->flags & PLAN_DIFFERENCES ? PG_UINT64_MAX : 0;
	uint64 all = 0;

	for (int i = 0; i < count; i++)
	{
		residuals[i] = values[i + 1] - (values[i] & previous_mask) - plan->base;
		all |= residuals[i];
	}
	if ((int64) all >= 0)
		return;

	plan->flags |= PLAN_ZIGZAG;
	for (int i = 0; i < count; i++)
		residuals[i] = zigzag(residuals[i]);
}

/* One plan suits counters, one clocks, and one gauges that jump about. */
static Plan
choose_plan(const uint64 *values, int count, uint64 *residuals)
{
	Plan plans[] = {
		{PLAN_DIFFERENCES, 0},
		{PLAN_DIFFERENCES, values[count / 2 + 1] - values[count / 2]},
		{0, 0},
	};
	Plan best = plans[0];
	int64 least = PG_INT64_MAX;

	for (int i = 1; i <= count; i++)
		plans[2].base = Min((int64) plans[2].base, (int64) values[i]);

	for (size_t i = 0; i < lengthof(plans) && least > 0; i++)
	{
		int64 cost;

		find_residuals(values, count, &plans[i], residuals);
		cost = estimate_bit_groups(residuals, count);
		if (cost < least)
			best = plans[i];
		least = Min(least, cost);
	}
	return best;
}

/* There must be at least one value.  They are overwritten. */
void
put_integers(StringInfo out, uint64 *values, int count)
{
	uint64 first = values[0];
	uint64 divisor = common_divisor(values, count);
	uint64 *residuals;
	Plan plan;

	put_varint(out, zigzag(first));
	put_varint(out, divisor);
	if (divisor == 0)
		return;

	for (int i = 0; i < count; i++)
	{
		values[i] -= first;
		if (divisor > 1)
			values[i] = (int64) values[i] / (int64) divisor;
	}

	count--;
	residuals = palloc(count * sizeof(uint64));
	plan = choose_plan(values, count, residuals);
	find_residuals(values, count, &plan, residuals);

	put_varint(out, plan.flags);
	put_varint(out, zigzag(plan.base));
	put_bit_groups(out, residuals, count);
	pfree(residuals);
}

void
get_integers(ByteReader *in, uint64 *values, int count)
{
	uint64 first = unzigzag(get_varint(in));
	uint64 divisor = get_varint(in);
	uint64 quotient = 0;
	Plan plan = {0};

	memset(values, 0, count * sizeof(uint64));
	if (divisor != 0)
	{
		plan.flags = get_varint(in);
		plan.base = unzigzag(get_varint(in));
		bytes_require(in, plan.flags <= (PLAN_DIFFERENCES | PLAN_ZIGZAG));
		get_bit_groups(in, values + 1, count - 1);
	}

	values[0] = first;
	for (int i = 1; i < count; i++)
	{
		quotient = (plan.flags & PLAN_DIFFERENCES ? quotient : 0) + plan.base +
				   (plan.flags & PLAN_ZIGZAG ? unzigzag(values[i]) : values[i]);
		values[i] = first + quotient * divisor;
	}
}
