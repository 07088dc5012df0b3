/*
 * block.c
 *	  Turns the points of a series into a compressed column block, and back.
 *
 * Every value comes back bit for bit, and no block, however damaged, may make
 * the reader crash.  Stored blocks must stay readable: docs/storage.md has the
 * format, and a change to it needs a new version.
 */
#include "postgres.h"

#include <math.h>
#include <zstd.h>

#include "history/block.h"
#include "history/integers.h"

#define BLOCK_VERSION 1

/* A frame's own header would outweigh the gain below this. */
#define MIN_COMPRESSED_BYTES 64
#define COMPRESSION_LEVEL 1
#define MAX_BODY_BYTES ((uint64) MAX_POINTS_PER_HOUR * 64)

/* A double is kept as a whole number of 10^-decimals if all in its column allow that. */
#define MAX_DECIMALS 15
#define RAW_BITS (MAX_DECIMALS + 1)
#define MAX_EXACT_INTEGER 9007199254740992.0

typedef enum Presence
{
	PRESENT_ALL,
	PRESENT_NONE,
	PRESENT_SOME, /* a bitmap follows */
} Presence;

static const double powers_of_ten[MAX_DECIMALS + 1] = {
	1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15};

/* libzstd's working memory is made once for each process. */
static void *
require_context(void *context)
{
	if (context == NULL)
		ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"));
	return context;
}

static Value
from_decimal(uint64 scaled, uint64 decimals)
{
	if (decimals == RAW_BITS)
		return (Value){.integer = (int64) scaled};
	return (Value){.real = (double) (int64) scaled / powers_of_ten[decimals]};
}

/* Returns false unless the value would come back exactly. */
static bool
to_decimal(Value value, int decimals, uint64 *scaled)
{
	double whole;

	*scaled = value.integer;
	if (decimals == RAW_BITS)
		return true;

	whole = rint(value.real * powers_of_ten[decimals]);
	if (!(fabs(whole) < MAX_EXACT_INTEGER))
		return false;
	*scaled = (int64) whole;
	return from_decimal(*scaled, decimals).integer == value.integer;
}

/* Gather the values that a column has.  Returns how many, or -1 if one needs more decimals. */
static int
gather(const Point *points, int count, int column, int decimals, uint64 *values)
{
	int present = 0;

	for (int i = 0; i < count; i++)
	{
		if (point_has(&points[i], column) &&
			!to_decimal(points[i].values[column], decimals, &values[present++]))
			return -1;
	}
	return present;
}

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
	int decimals = is_real ? 0 : RAW_BITS;
	int present;

	while ((present = gather(points, count, column, decimals, values)) < 0)
		decimals++;

	put_varint(out, present == count ? PRESENT_ALL : present == 0 ? PRESENT_NONE : PRESENT_SOME);
	if (present == 0)
		return;
	if (present < count)
		put_bitmap(out, points, count, column);
	if (is_real)
		put_varint(out, decimals);
	put_integers(out, values, present);
}

/* The body's length and a Zstandard frame; or 0 and the body as it is, if that is shorter. */
static void
put_body(StringInfo out, const StringInfoData *body)
{
	static ZSTD_CCtx *context;
	char *frame = palloc(body->len);
	size_t length = 0;

	if (body->len >= MIN_COMPRESSED_BYTES)
	{
		context = require_context(context ? context : ZSTD_createCCtx());
		length = ZSTD_compressCCtx(context, frame, body->len - sizeof(uint32), body->data,
								   body->len, COMPRESSION_LEVEL);
	}

	/* The usual error is that the frame does not fit. */
	if (length == 0 || ZSTD_isError(length))
	{
		put_varint(out, 0);
		appendBinaryStringInfo(out, body->data, body->len);
	}
	else
	{
		put_varint(out, body->len);
		appendBinaryStringInfo(out, frame, (int) length);
	}
	pfree(frame);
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
	uint64 decimals = is_real && presence != PRESENT_NONE ? get_varint(in) : RAW_BITS;
	int present = 0;

	bytes_require(in, presence <= PRESENT_SOME && decimals <= RAW_BITS);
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

	get_integers(in, values, present);
	for (int i = 0; i < count; i++)
	{
		if (point_has(&points[i], column))
			points[i].values[column] = from_decimal(*values++, decimals);
	}
}

/* Make "in" read the body.  Returns the memory that holds it, if that is not the block. */
static uint8 *
open_body(ByteReader *in)
{
	static ZSTD_DCtx *context;
	uint64 length = get_varint(in);
	uint8 *body;

	bytes_require(in, length <= MAX_BODY_BYTES);
	if (length == 0 || in->problem != NULL)
		return NULL;

	body = palloc(length);
	context = require_context(context ? context : ZSTD_createDCtx());
	if (ZSTD_decompressDCtx(context, body, length, in->next, in->end - in->next) == length)
		*in = (ByteReader){.next = body, .end = body + length};
	else
		bytes_require(in, false);
	return body;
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
