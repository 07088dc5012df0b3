/*
 * bytes.c
 *	  What blocks and summaries are written in: varints, inside a checked envelope.
 *
 * An envelope is a version byte, the content, and the CRC-32C of both, lowest
 * byte first.  docs/storage.md has the formats.
 */
#include "postgres.h"

#include "fmgr.h"

#include "base/checksum.h"
#include "base/versions.h"
#include "storage/codec/bytes.h"

#define CHECKSUM_BYTES 4

void
envelope_begin(StringInfo out, uint8 version)
{
	initStringInfo(out);
	appendStringInfoSpaces(out, VARHDRSZ);
	appendStringInfoChar(out, (char) version);
}

bytea *
envelope_end(StringInfo out)
{
	uint32 crc = checksum_of(out->data + VARHDRSZ, out->len - VARHDRSZ);

	for (int i = 0; i < CHECKSUM_BYTES; i++)
		appendStringInfoChar(out, (char) (crc >> (8 * i)));
	SET_VARSIZE(out->data, out->len);
	return (bytea *) out->data;
}

ByteReader
envelope_open(const bytea *envelope, uint8 version)
{
	const uint8 *data = (const uint8 *) VARDATA_ANY(envelope);
	size_t length = VARSIZE_ANY_EXHDR(envelope);
	uint32 crc = 0;

	if (length < 1 + CHECKSUM_BYTES)
		return (ByteReader){.problem = "it is cut off"};
	if (data[0] != version)
		return (ByteReader){
			.problem =
				psprintf("its format version is %d, and this release reads %d", data[0], version)};

	length -= CHECKSUM_BYTES;
	for (int i = 0; i < CHECKSUM_BYTES; i++)
		crc |= (uint32) data[length + i] << (8 * i);
	if (crc != checksum_of(data, length))
		return (ByteReader){.problem = "its checksum is wrong"};
	return (ByteReader){.next = data + 1, .end = data + length};
}

void
bytes_require(ByteReader *in, bool condition)
{
	if (!condition && in->problem == NULL)
		*in = (ByteReader){.problem = "its content is malformed"};
}

/* Returns what was wrong, or NULL if all was read. */
const char *
bytes_end(ByteReader *in)
{
	bytes_require(in, in->next == in->end);
	return in->problem;
}

/* Seven bits to a byte, lowest first; the top bit says that more follow. */
void
put_varint(StringInfo out, uint64 value)
{
	for (; value >= 0x80; value >>= 7)
		appendStringInfoCharMacro(out, (char) (value | 0x80));
	appendStringInfoCharMacro(out, (char) value);
}

/* Returns NULL if there are too few. */
const uint8 *
get_bytes(ByteReader *in, size_t count)
{
	bytes_require(in, (size_t) (in->end - in->next) >= count);
	if (in->problem != NULL)
		return NULL;
	in->next += count;
	return in->next - count;
}

/* A varint length, and that many bytes. */
void
put_span(StringInfo out, Span span)
{
	put_varint(out, span.length);
	appendBinaryStringInfo(out, span.data, (int) span.length);
}

Span
get_span(ByteReader *in)
{
	uint64 length = get_varint(in);
	const uint8 *data = get_bytes(in, length);

	return data ? (Span){(const char *) data, length} : (Span){"", 0};
}
