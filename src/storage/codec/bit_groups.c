/*
 * bit_groups.c
 *	  Packs small unsigned numbers in groups of one width.
 *
 * A group is as wide as its largest value, and ends where that takes the fewest
 * bits in all.  So a series that idles costs nothing meanwhile, and a spike does
 * not widen its neighbours.
 */
#include "postgres.h"

#include "port/pg_bitutils.h"

#include "storage/codec/bit_groups.h"

#define WIDTHS 65

/* What most groups' headers take. */
#define HEADER_BITS 16

#define ESTIMATED_GROUP_LENGTH 16

typedef struct BitGroup
{
	int start;
	int width;
} BitGroup;

/* Bits on their way to or from bytes, lowest first. */
typedef struct Bits
{
	uint64 pending;
	int count;
} Bits;

static inline int
width_of(uint64 value)
{
	return value == 0 ? 0 : pg_leftmost_one_pos64(value) + 1;
}

/* For comparing columns of one length.  It is much quicker than packing them. */
int64
estimate_bit_groups(const uint64 *values, int count)
{
	int64 sum = 0;

	for (int start = 0; start < count; start += ESTIMATED_GROUP_LENGTH)
	{
		uint64 all = 0;

		for (int i = start; i < Min(start + ESTIMATED_GROUP_LENGTH, count); i++)
			all |= values[i];
		sum += width_of(all);
	}
	return sum;
}

/*
 * Set last_groups[end] to the last group of the cheapest way to pack the values before
 * "end".  This follows, for each width, the cheapest way that ends in such a group.
 * No group needs to start between two values of one width, so those ends are left unset.
 */
static void
find_last_groups(const uint64 *values, int count, BitGroup *last_groups)
{
	int64 costs[WIDTHS] = {0};
	int starts[WIDTHS] = {0};
	int64 least = 0;
	int narrowest = WIDTHS;
	uint64 all = 0;
	int widest;

	for (int i = 0; i < count; i++)
		all |= values[i];
	widest = width_of(all);

	for (int start = 0, end = 1; start < count; start = end++)
	{
		int needed = width_of(values[start]);
		int64 new_group = least + HEADER_BITS;

		while (end < count && width_of(values[end]) == needed)
			end++;

		least = PG_INT64_MAX;
		for (int width = needed; width <= widest; width++)
		{
			bool goes_on = width >= narrowest && costs[width] <= new_group;

			starts[width] = goes_on ? starts[width] : start;
			costs[width] = (goes_on ? costs[width] : new_group) + (int64) width * (end - start);
			if (costs[width] < least)
				last_groups[end] = (BitGroup){starts[width], width};
			least = Min(least, costs[width]);
		}
		narrowest = needed;
	}
}

/* Returns the first of the groups, which are in order and followed by an empty one at "count". */
static const BitGroup *
choose_groups(const uint64 *values, int count, BitGroup *room)
{
	BitGroup *first = &room[count + 1];

	find_last_groups(values, count, room);

	/* Every group has a value, so what is written here has been read before. */
	*first = (BitGroup){.start = count};
	for (; first->start > 0; first--)
		first[-1] = room[first->start];
	return first;
}

/* At most 32 at a time, into room that was made beforehand. */
static inline void
put_bits(StringInfo out, Bits *bits, uint64 value, int width)
{
	bits->pending |= value << bits->count;
	for (bits->count += width; bits->count >= 8; bits->count -= 8, bits->pending >>= 8)
		out->data[out->len++] = (char) bits->pending;
}

void
put_bit_groups(StringInfo out, const uint64 *values, int count)
{
	BitGroup *room = palloc((count + 2) * sizeof(BitGroup));
	const BitGroup *groups = choose_groups(values, count, room);
	Bits bits = {0};

	for (const BitGroup *group = groups; group->start < count; group++)
		put_varint(out, (uint64) (group[1].start - group->start - 1) * WIDTHS + group->width);

	enlargeStringInfo(out, count * (int) sizeof(uint64));
	for (const BitGroup *group = groups; group->start < count; group++)
	{
		for (int i = group->start; i < group[1].start && group->width > 0; i++)
		{
			put_bits(out, &bits, (uint32) values[i], Min(group->width, 32));
			if (group->width > 32)
				put_bits(out, &bits, values[i] >> 32, group->width - 32);
		}
	}
	put_bits(out, &bits, 0, 7);
	pfree(room);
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

/* Check the headers of "count" values, and return how many bytes of bits follow them. */
static size_t
skip_headers(ByteReader *in, int count)
{
	uint64 left = count;
	uint64 total_bits = 0;

	while (left > 0 && in->problem == NULL)
	{
		uint64 header = get_varint(in);
		uint64 length = header / WIDTHS + 1;

		bytes_require(in, length <= left);
		total_bits += length * (header % WIDTHS);
		left -= length;
	}
	return (total_bits + 7) / 8;
}

/* The values are left as they are if there is a problem. */
void
get_bit_groups(ByteReader *in, uint64 *values, int count)
{
	ByteReader headers = *in;
	const uint8 *next = get_bytes(in, skip_headers(in, count));
	Bits bits = {0};

	for (uint64 *value = values; value < values + count && next != NULL;)
	{
		uint64 header = get_varint(&headers);
		int width = (int) (header % WIDTHS);

		for (const uint64 *end = value + header / WIDTHS + 1; value < end; value++)
		{
			*value = get_bits(&next, &bits, Min(width, 32));
			if (width > 32)
				*value |= get_bits(&next, &bits, width - 32) << 32;
		}
	}
}
