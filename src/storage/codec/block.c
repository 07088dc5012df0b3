/*
 * block.c
 *	  Turns the points of a series into a compressed column block, and back.
 *
 * Every value comes back bit for bit, and no block, however damaged, may make
 * the reader crash.  Stored blocks must stay readable: docs/storage.md has the
 * format, and a change to it needs a new version.
 */
#include "postgres.h"

#include "storage/codec/block.h"
#include "storage/codec/compress.h"
#include "storage/codec/integers.h"
#include "storage/codec/reals.h"

#define BLOCK_VERSION 1

typedef enum Presence
{
	PRESENT_ALL,
	PRESENT_NONE,
	PRESENT_SOME, /* a bitmap follows */
} Presence;

static void
put_bitmap(StringInfo out, const Point *points, int count, int column)
{
	for (int start = 0; start < count; start += 8)
	{
		uint8 byte = 0;

		for (int i = start; i < Min(start + 8, count); i++)
			byte |= point_has(&points[i], column) << (i - start);
		appendStringInfoCharMacro(out, (char) byte);
	}
}

static void
put_column(StringInfo out, const Point *points, int count, int column, bool is_real, uint64 *values)
{
	int present = 0;

	for (int i = 0; i < count; i++)
	{
		if (point_has(&points[i], column))
			values[present++] = points[i].values[column].integer;
	}

	put_varint(out, present == count ? PRESENT_ALL : present == 0 ? PRESENT_NONE : PRESENT_SOME);
	if (present == 0)
		return;
	if (present < count)
		put_bitmap(out, points, count, column);
	(is_real ? put_reals : put_integers)(out, values, present);
}

/* Takes 1 to MAX_POINTS_PER_HOUR settled points. */
bytea *
block_pack(const Point *points, int count, Shape shape)
{
	uint64 *values = palloc(count * sizeof(uint64));
	StringInfoData body;
	StringInfoData block;

	initStringInfo(&body);
	put_varint(&body, count);
	put_varint(&body, shape.columns);

	for (int i = 0; i < count; i++)
		values[i] = points[i].ts;
	put_integers(&body, values, count);
	for (int column = 0; column < shape.columns; column++)
		put_column(&body, points, count, column, shape.reals & (1U << column), values);

	envelope_begin(&block, BLOCK_VERSION);
	put_body(&block, &body);
	pfree(values);
	pfree(body.data);
	return envelope_end(&block);
}

static void
get_column(ByteReader *in, Point *points, int count, int column, bool is_real, uint64 *values)
{
	uint64 presence = get_varint(in);
	const uint8 *bitmap = presence == PRESENT_SOME ? get_bytes(in, (count + 7) / 8) : NULL;
	int present = 0;

	bytes_require(in, presence <= PRESENT_SOME);
	if (in->problem != NULL)
		return;

	for (int i = 0; i < count; i++)
	{
		if (bitmap ? bitmap[i / 8] & (1 << (i % 8)) : presence == PRESENT_ALL)
			present++;
		else
			points[i].nulls |= 1U << column;
	}
	if (present == 0)
		return;

	(is_real ? get_reals : get_integers)(in, values, present);
	for (int i = 0; i < count; i++)
	{
		if (point_has(&points[i], column))
			points[i].values[column].integer = (int64) *values++;
	}
}

/* Add a block's points to "points".  Returns NULL, or what is wrong with the block. */
const char *
block_unpack(const bytea *block, Shape shape, Points *points)
{
	ByteReader in = envelope_open(block, BLOCK_VERSION);
	uint8 *body = open_body(&in);
	uint64 count = get_varint(&in);
	uint64 columns = get_varint(&in);
	uint64 *values;
	Point *added;

	bytes_require(&in, count > 0 && count <= MAX_POINTS_PER_HOUR);
	bytes_require(&in, columns == (uint64) shape.columns);
	if (in.problem != NULL)
		return in.problem;

	added = points_extend(points, (int) count);
	values = palloc(count * sizeof(uint64));
	get_integers(&in, values, (int) count);
	for (uint64 i = 0; i < count; i++)
		added[i] = (Point){.ts = (int64) values[i]};
	for (int column = 0; column < shape.columns; column++)
		get_column(&in, added, (int) count, column, shape.reals & (1U << column), values);

	pfree(values);
	if (body != NULL)
		pfree(body);
	return bytes_end(&in);
}
