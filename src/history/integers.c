/*
 * integers.c
 *	  Packs a column of 64-bit integers into few bits.
 *
 * The first value and a common divisor are taken out.  What is left, or its
 * differences, less a base, are the residuals.  Each group of those is as wide as
 * its largest, so a series that idles costs nothing meanwhile.  Arithmetic wraps,
 * which makes every step reversible for any input.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "history/integers.h"

#define GROUP_SIZE 16

#define PLAN_DIFFERENCES 1
#define PLAN_ZIGZAG 2

typedef struct Plan
{
	uint64 flags;
	uint64 base;
} Plan;

/* Bits on their way to or from bytes, lowest first. */
typedef struct Bits
{
	uint64 pending;
	int count;
} Bits;

static int
group_count(int count)
{
	return (count + GROUP_SIZE - 1) / GROUP_SIZE;
}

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

/* Returns the sum of the widths. */
static int64
find_widths(const uint64 *residuals, int count, uint8 *widths)
{
	int64 sum = 0;

	for (int start = 0; start < count; start += GROUP_SIZE)
	{
		uint64 all = 0;

		for (int i = start; i < Min(start + GROUP_SIZE, count); i++)
			all |= residuals[i];
		*widths = all == 0 ? 0 : pg_leftmost_one_pos64(all) + 1;
		sum += *widths++;
	}
	return sum;
}

/* One plan suits counters, one clocks, and one gauges that jump about. */
static Plan
choose_plan(const uint64 *values, int count, uint64 *residuals, uint8 *widths)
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
		cost = find_widths(residuals, count, widths);
		if (cost < least)
			best = plans[i];
		least = Min(least, cost);
	}
	return best;
}

/* At most 32 at a time, into room that was made beforehand. */
static inline void
put_bits(StringInfo out, Bits *bits, uint64 value, int width)
{
	bits->pending |= value << bits->count;
	for (bits->count += width; bits->count >= 8; bits->count -= 8, bits->pending >>= 8)
		out->data[out->len++] = (char) bits->pending;
}

static void
put_residuals(StringInfo out, const uint64 *residuals, int count, const uint8 *widths)
{
	Bits bits = {0};

	enlargeStringInfo(out, count * (int) sizeof(uint64));
	for (int i = 0; i < count; i++)
	{
		int width = widths[i / GROUP_SIZE];

		put_bits(out, &bits, (uint32) residuals[i], Min(width, 32));
		if (width > 32)
			put_bits(out, &bits, residuals[i] >> 32, width - 32);
	}
	put_bits(out, &bits, 0, 7);
}

/* There must be at least one value.  They are overwritten. */
void
put_integers(StringInfo out, uint64 *values, int count)
{
	uint64 first = values[0];
	uint64 divisor = common_divisor(values, count);
	uint64 *residuals;
	uint8 *widths;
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
	widths = palloc(group_count(count));
	plan = choose_plan(values, count, residuals, widths);
	find_residuals(values, count, &plan, residuals);
	find_widths(residuals, count, widths);

	put_varint(out, plan.flags);
	put_varint(out, zigzag(plan.base));
	appendBinaryStringInfo(out, (char *) widths, group_count(count));
	put_residuals(out, residuals, count, widths);
	pfree(residuals);
	pfree(widths);
}

/* At most 32 at a time, from bytes that are known to be there. */
static inline uint64
get_bits(const uint8 **next, Bits *bits, int width)
{
	uint64 value;

	for (; bits->count < width; bits->count += 8)
		bits->pending |= (uint64) * (*next)++ << bits->count;
	value = bits->pending & ((UINT64CONST(1) << width) - 1);
	bits->pending >>= width;
	bits->count -= width;
	return value;
}

static void
get_residuals(ByteReader *in, uint64 *residuals, int count)
{
	const uint8 *widths = get_bytes(in, group_count(count));
	const uint8 *next;
	size_t total_bits = 0;
	Bits bits = {0};

	for (int start = 0; start < count && in->problem == NULL; start += GROUP_SIZE)
	{
		bytes_require(in, widths[start / GROUP_SIZE] <= 64);
		total_bits += (size_t) widths[start / GROUP_SIZE] * Min(GROUP_SIZE, count - start);
	}

	next = get_bytes(in, (total_bits + 7) / 8);
	for (int i = 0; i < count && next != NULL; i++)
	{
		int width = widths[i / GROUP_SIZE];

		residuals[i] = get_bits(&next, &bits, Min(width, 32));
		if (width > 32)
			residuals[i] |= get_bits(&next, &bits, width - 32) << 32;
	}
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
		get_residuals(in, values + 1, count - 1);
	}

	values[0] = first;
	for (int i = 1; i < count; i++)
	{
		quotient = (plan.flags & PLAN_DIFFERENCES ? quotient : 0) + plan.base +
				   (plan.flags & PLAN_ZIGZAG ? unzigzag(values[i]) : values[i]);
		values[i] = first + quotient * divisor;
	}
}
