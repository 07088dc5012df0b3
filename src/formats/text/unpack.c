/*
 * unpack.c
 *	  Turns bytes as they were saved, gzipped or in UTF-16, into UTF-8.
 *
 * The first piece that is fed decides the format.  Output comes in portions, so
 * memory stays flat whatever the input inflates to.  All of it is in the memory
 * context that the unpacker was made in, and there is nothing to close.
 */
#include "postgres.h"

#define ZLIB_CONST
#include <zlib.h>

#include "mb/pg_wchar.h"
#include "miscadmin.h"

#include "formats/text/unicode.h"
#include "formats/text/unpack.h"

#define PORTION_BYTES 65536
#define TELLING_BYTES 4

typedef enum Encoding
{
	ENCODING_UNKNOWN,
	ENCODING_UTF8,
	ENCODING_UTF16_LITTLE,
	ENCODING_UTF16_BIG,
} Encoding;

struct Unpacker
{
	const unsigned char *input;
	size_t input_length;
	bool started;
	const char *problem;

	bool is_gzip;
	bool member_ended;
	z_stream gzip;
	size_t held_bytes; /* of the portion, while they are too few to tell the encoding */

	bool expects_binary;
	Encoding encoding;
	int odd_byte; /* the first half of a UTF-16 unit, or -1 */
	pg_wchar high_surrogate;
	unsigned char portion[PORTION_BYTES];
};

/* Formats that we do not read, but can name. */
static const struct
{
	const char *magic;
	const char *problem;
} foreign_formats[] = {
	{"\x28\xb5\x2f\xfd", "the data is compressed with zstd; only gzip is read"},
	{"\xfd\x37zXZ", "the data is compressed with xz; only gzip is read"},
	{"BZh9", "the data is compressed with bzip2; only gzip is read"},
	{"PK\x03\x04", "the data is a zip archive; only gzip is read"},
};

static void *
zlib_alloc(void *memory, unsigned int items, unsigned int size)
{
	return MemoryContextAllocExtended(memory, (Size) items * size, MCXT_ALLOC_NO_OOM);
}

static void
zlib_free(void *memory, void *pointer)
{
	pfree(pointer);
}

Unpacker *
unpacker_create(void)
{
	Unpacker *unpacker = palloc(sizeof(Unpacker));

	memset(unpacker, 0, offsetof(Unpacker, portion));
	unpacker->gzip =
		(z_stream){.zalloc = zlib_alloc, .zfree = zlib_free, .opaque = CurrentMemoryContext};
	unpacker->odd_byte = -1;
	return unpacker;
}

/* Take the data for UTF-16 only if it has a byte-order mark. */
void
unpacker_expect_binary(Unpacker *unpacker)
{
	unpacker->expects_binary = true;
}

bool
is_gzip(Span bytes)
{
	return span_starts_with(bytes, "\x1f\x8b");
}

/* The data must stay in place until unpacker_read() has returned false. */
void
unpacker_feed(Unpacker *unpacker, const char *data, size_t length)
{
	unpacker->input = (const unsigned char *) data;
	unpacker->input_length = length;
	if (unpacker->started || length == 0)
		return;

	unpacker->started = true;
	unpacker->is_gzip = is_gzip((Span){data, length});
	if (unpacker->is_gzip && inflateInit2(&unpacker->gzip, MAX_WBITS + 16) != Z_OK)
		ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"));

	for (size_t i = 0; i < lengthof(foreign_formats); i++)
	{
		if (span_starts_with((Span){data, length}, foreign_formats[i].magic))
			unpacker->problem = foreign_formats[i].problem;
	}
}

/* Without a byte-order mark, UTF-16 shows by the zero half of its first two characters. */
static Encoding
detect_encoding(const unsigned char *data, size_t length)
{
	Span start = {(const char *) data, length};

	if (span_starts_with(start, "\xff\xfe") ||
		(length >= 4 && data[0] && !data[1] && data[2] && !data[3]))
		return ENCODING_UTF16_LITTLE;
	if (span_starts_with(start, "\xfe\xff") ||
		(length >= 4 && !data[0] && data[1] && !data[2] && data[3]))
		return ENCODING_UTF16_BIG;
	return ENCODING_UTF8;
}

static void
append_text(Unpacker *unpacker, StringInfo output, const unsigned char *data, size_t length)
{
	if (unpacker->encoding == ENCODING_UNKNOWN && length > 0)
		unpacker->encoding =
			detect_encoding(data, unpacker->expects_binary ? Min(length, 2) : length);
	if (unpacker->encoding == ENCODING_UTF8)
	{
		appendBinaryStringInfo(output, (const char *) data, (int) length);
		return;
	}

	for (size_t i = 0; i < length; i++)
	{
		int first = unpacker->odd_byte;

		unpacker->odd_byte = first < 0 ? data[i] : -1;
		if (first >= 0)
			append_utf16_unit(output,
							  unpacker->encoding == ENCODING_UTF16_BIG ? first << 8 | data[i]
																	   : data[i] << 8 | first,
							  &unpacker->high_surrogate);
	}
}

/* Returns how much of the portion was filled. */
static size_t
inflate_portion(Unpacker *unpacker)
{
	z_stream *gzip = &unpacker->gzip;
	size_t filled;
	int result;

	/* A gzip file may be several, one after another. */
	if (unpacker->member_ended && unpacker->input_length > 0)
		inflateReset(gzip);

	gzip->next_in = unpacker->input;
	gzip->avail_in = unpacker->input_length;
	gzip->next_out = unpacker->portion + unpacker->held_bytes;
	gzip->avail_out = PORTION_BYTES - unpacker->held_bytes;
	result = inflate(gzip, Z_NO_FLUSH);
	unpacker->input = gzip->next_in;
	unpacker->input_length = gzip->avail_in;

	unpacker->member_ended = result == Z_STREAM_END;
	if (result != Z_OK && result != Z_STREAM_END && result != Z_BUF_ERROR)
		unpacker->problem = "the gzip data is damaged from here on";

	filled = PORTION_BYTES - gzip->avail_out;
	unpacker->held_bytes = 0;
	if (unpacker->encoding == ENCODING_UNKNOWN && filled < TELLING_BYTES && !unpacker->member_ended)
		unpacker->held_bytes = filled;
	return filled - unpacker->held_bytes;
}

/* Append to "output" until it has "enough" bytes.  Returns false if the input ran out first. */
bool
unpacker_read(Unpacker *unpacker, StringInfo output, int enough)
{
	while (output->len < enough)
	{
		size_t length;

		CHECK_FOR_INTERRUPTS();
		if (unpacker->problem != NULL)
			return false;

		if (unpacker->is_gzip)
		{
			length = inflate_portion(unpacker);
			append_text(unpacker, output, unpacker->portion, length);
		}
		else
		{
			length = Min(unpacker->input_length, PORTION_BYTES);
			append_text(unpacker, output, unpacker->input, length);
			unpacker->input += length;
			unpacker->input_length -= length;
		}
		if (length == 0 && unpacker->input_length == 0)
			return false;
	}
	return true;
}

/* Are offsets in the output those of the input? */
bool
unpacker_is_plain(const Unpacker *unpacker)
{
	return !unpacker->is_gzip && unpacker->encoding <= ENCODING_UTF8;
}

/* Has the input said itself that it is complete? */
bool
unpacker_has_ended(const Unpacker *unpacker)
{
	return unpacker->member_ended;
}

/* Why there will be no more output, or NULL. */
const char *
unpacker_problem(const Unpacker *unpacker, bool at_end)
{
	if (unpacker->problem == NULL && at_end && unpacker->is_gzip && !unpacker->member_ended)
		return "the gzip data is cut short here";
	return unpacker->problem;
}
