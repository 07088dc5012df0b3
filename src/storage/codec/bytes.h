/*
 * bytes.h
 *	  What blocks and summaries are written in: varints, inside a checked envelope.
 */
#ifndef CRABTEL_BYTES_H
#define CRABTEL_BYTES_H

#include "lib/stringinfo.h"
#include "port/pg_bswap.h"

#include "base/span.h"
#include "storage/codec/points.h"

/* A reader that has met a problem keeps it, and reads zeros, so one check at the end is enough. */
typedef struct ByteReader
{
	const uint8 *next;
	const uint8 *end;
	const char *problem;
} ByteReader;

extern void envelope_begin(StringInfo out, uint8 version);
extern bytea *envelope_end(StringInfo out);
extern ByteReader envelope_open(const bytea *envelope, uint8 version);
extern const char *bytes_end(ByteReader *in);

extern void put_varint(StringInfo out, uint64 value);
extern const uint8 *get_bytes(ByteReader *in, size_t count);
extern void put_span(StringInfo out, Span span);
extern Span get_span(ByteReader *in);
extern void bytes_require(ByteReader *in, bool condition);

static inline uint64
get_varint(ByteReader *in)
{
	uint64 value = 0;

	for (int shift = 0; shift < 64 && in->next != in->end; shift += 7)
	{
		uint8 byte = *in->next++;

		value |= (uint64) (byte & 0x7f) << shift;
		if (byte < 0x80)
			return value;
	}
	bytes_require(in, false);
	return 0;
}

/* Whole numbers end in zero bytes, which a varint leaves out once they are at the top. */
static inline void
put_real(StringInfo out, double real)
{
	put_varint(out, pg_bswap64((Value){.real = real}.integer));
}

static inline double
get_real(ByteReader *in)
{
	return (Value){.integer = (int64) pg_bswap64(get_varint(in))}.real;
}

/* Small numbers of either sign become small unsigned ones.  All arithmetic here wraps. */
static inline uint64
zigzag(uint64 value)
{
	return (value << 1) ^ -(value >> 63);
}

static inline uint64
unzigzag(uint64 value)
{
	return (value >> 1) ^ -(value & 1);
}

#endif
