/*
 * unpack.c
 *	  Turns bytes as they were saved, compressed or in UTF-16 or UTF-32, into UTF-8.
 *
 * The first piece that is fed decides the format.  Output comes in portions, so
 * memory stays flat whatever the input inflates to.  All of it belongs to the memory
 * context that the unpacker was made in, and there is nothing to close.
 */
#include "postgres.h"

#include "mb/pg_wchar.h"
#include "miscadmin.h"

#include "formats/text/decompress.h"
#include "formats/text/unicode.h"
#include "formats/text/unpack.h"

#define PORTION_BYTES 65536
#define TELLING_BYTES 8

/* A tar archive shows only this far in.  POSIX has a NUL after the word, and GNU a space. */
#define TAR_MAGIC "ustar"
#define TAR_MAGIC_OFFSET 257
#define OPENING_BYTES (TAR_MAGIC_OFFSET + sizeof(TAR_MAGIC) - 1)

#define SWAPPED_BYTE_ORDER_MARK 0xFFFE

typedef struct Encoding
{
	int unit_bytes; /* 0 until it is known */
	bool is_big_endian;
} Encoding;

struct Unpacker
{
	MemoryContext memory;
	Span input;
	bool started;
	const char *problem;

	Decompressor *decompressor; /* NULL if the input is not compressed */
	size_t held_bytes;			/* of the portion, while they are too few to tell the encoding */

	char opening[OPENING_BYTES]; /* of the content */
	size_t opening_length;

	bool expects_binary;
	Encoding encoding;
	pg_wchar unit; /* as far as it has come */
	int unit_length;
	pg_wchar high_surrogate;
	char portion[PORTION_BYTES];
};

/* Formats that we do not read, but can name. */
static const struct
{
	const char *pattern;
	const char *problem;
} foreign_formats[] = {
	{"\xfd\x37zXZ", "the data is compressed with xz; unpack it with xz -d, or use gzip or zstd"},
	{"BZh?1AY&", "the data is compressed with bzip2; unpack it with bzip2 -d, or use gzip or zstd"},
	{"\x04\x22\x4d\x18",
	 "the data is compressed with lz4; unpack it with lz4 -d, or use gzip or zstd"},
	{"\x1f\x9d", "the data is a .Z file; unpack it with gzip -d"},
	{"7z\xbc\xaf\x27\x1c", "the data is a 7z archive; extract its files"},
	{"PK\x03\x04", "the data is a zip archive, or a workbook such as xlsx; "
				   "extract its files, or save the sheet as CSV"},
	{"\xd0\xcf\x11\xe0", "the data is an Office file such as xls; save the sheet as CSV"},
	{"PAR1\x15", "the data is a Parquet file; export it as CSV or JSON lines"},
};

/* Without a byte-order mark, the zeros in the first two characters tell. */
static const struct
{
	const char *pattern;
	Encoding encoding;
} wide_encodings[] = {
	{"\xff\xfe__", {4, false}}, {"__\xfe\xff", {4, true}}, {"\xff\xfe", {2, false}},
	{"\xfe\xff", {2, true}},	{"+___+___", {4, false}},  {"___+___+", {4, true}},
	{"+_+_", {2, false}},		{"_+_+", {2, true}},
};

Unpacker *
unpacker_create(void)
{
	Unpacker *unpacker = palloc(sizeof(Unpacker));

	memset(unpacker, 0, offsetof(Unpacker, portion));
	unpacker->memory = CurrentMemoryContext;
	return unpacker;
}

/* Take the data for UTF-16 or UTF-32 only if it has a byte-order mark, and let it be compressed
 * again. */
void
unpacker_expect_binary(Unpacker *unpacker)
{
	unpacker->expects_binary = true;
}

/* The data must stay in place until unpacker_read() has returned false. */
void
unpacker_feed(Unpacker *unpacker, const char *data, size_t length)
{
	unpacker->input = (Span){data, length};
	if (!unpacker->started && is_compressed(unpacker->input))
		unpacker->decompressor = decompressor_create(unpacker->memory);
	unpacker->started |= length > 0;
}

/* In a pattern, _ stands for a zero, + for any other byte, and ? for either. */
static bool
begins_like(Span bytes, const char *pattern)
{
	if (bytes.length < strlen(pattern))
		return false;
	for (size_t i = 0; pattern[i] != '\0'; i++)
	{
		char byte = bytes.data[i];

		if (!(pattern[i] == '_'	  ? byte == 0
			  : pattern[i] == '+' ? byte != 0
								  : pattern[i] == '?' || byte == pattern[i]))
			return false;
	}
	return true;
}

static const char *
foreign_format(Span start, bool may_be_binary)
{
	for (size_t i = 0; i < lengthof(foreign_formats); i++)
	{
		if (begins_like(start, foreign_formats[i].pattern))
			return foreign_formats[i].problem;
	}
	return !may_be_binary && is_compressed(start) ? "the data is compressed twice; unpack it once"
												  : NULL;
}

static Encoding
detect_encoding(Span start, bool needs_mark)
{
	for (size_t i = 0; i < lengthof(wide_encodings); i++)
	{
		if (begins_like(start, wide_encodings[i].pattern) &&
			!(needs_mark && strchr(wide_encodings[i].pattern, '+') != NULL))
			return wide_encodings[i].encoding;
	}
	return (Encoding){.unit_bytes = 1};
}

static void
append_unit(Unpacker *unpacker, StringInfo output, pg_wchar unit)
{
	if (unpacker->encoding.unit_bytes == 4)
		append_code_point(output, is_valid_unicode_codepoint(unit) &&
										  !is_utf16_surrogate_first(unit) &&
										  !is_utf16_surrogate_second(unit)
									  ? unit
									  : REPLACEMENT_CHARACTER);
	else if (unit == SWAPPED_BYTE_ORDER_MARK)
	{
		/* A file of the other byte order was appended. */
		unpacker->encoding.is_big_endian = !unpacker->encoding.is_big_endian;
		append_utf16_unit(output, 0xFEFF, &unpacker->high_surrogate);
	}
	else
		append_utf16_unit(output, unit, &unpacker->high_surrogate);
}

static void
append_wide_text(Unpacker *unpacker, StringInfo output, Span content)
{
	for (size_t i = 0; i < content.length; i++)
	{
		pg_wchar byte = (unsigned char) content.data[i];

		unpacker->unit = unpacker->encoding.is_big_endian
							 ? unpacker->unit << 8 | byte
							 : unpacker->unit | byte << 8 * unpacker->unit_length;
		if (++unpacker->unit_length < unpacker->encoding.unit_bytes)
			continue;
		append_unit(unpacker, output, unpacker->unit);
		unpacker->unit = 0;
		unpacker->unit_length = 0;
	}
}

/* A tar header pads the file's name with NULs, which no text has. */
static void
note_opening(Unpacker *unpacker, Span content)
{
	memcpy(unpacker->opening + unpacker->opening_length, content.data, content.length);
	unpacker->opening_length += content.length;
	if (unpacker->opening_length == OPENING_BYTES &&
		unpacker->opening[TAR_MAGIC_OFFSET - 1] == '\0' &&
		memcmp(unpacker->opening + TAR_MAGIC_OFFSET, TAR_MAGIC, strlen(TAR_MAGIC)) == 0)
		unpacker->problem = "the data is a tar archive; extract its files, as tar -xO does";
}

static void
append_content(Unpacker *unpacker, StringInfo output, Span content)
{
	if (unpacker->encoding.unit_bytes == 0)
	{
		unpacker->encoding = detect_encoding(content, unpacker->expects_binary);
		unpacker->problem = foreign_format(content, unpacker->expects_binary);
		if (unpacker->problem != NULL)
			return;
	}
	if (unpacker->opening_length < OPENING_BYTES)
		note_opening(unpacker, content);

	if (unpacker->encoding.unit_bytes == 1)
		appendBinaryStringInfo(output, content.data, (int) content.length);
	else
		append_wide_text(unpacker, output, content);
}

/* The next bytes, decompressed.  The first portion ends with the opening. */
static Span
next_portion(Unpacker *unpacker)
{
	Span *input = &unpacker->input;
	size_t room = unpacker->opening_length < OPENING_BYTES
					  ? OPENING_BYTES - unpacker->opening_length
					  : PORTION_BYTES;
	size_t length = unpacker->held_bytes;

	if (unpacker->decompressor == NULL)
	{
		Span portion = {input->data, Min(input->length, room)};

		*input = (Span){input->data + portion.length, input->length - portion.length};
		return portion;
	}

	length +=
		decompressor_read(unpacker->decompressor, input, unpacker->portion + length, room - length);
	unpacker->held_bytes = unpacker->encoding.unit_bytes == 0 && length < TELLING_BYTES &&
								   !decompressor_is_between_members(unpacker->decompressor)
							   ? length
							   : 0;
	return (Span){unpacker->portion, length - unpacker->held_bytes};
}

/* Append to "output" until it has "enough" bytes.  Returns false if the input ran out first. */
bool
unpacker_read(Unpacker *unpacker, StringInfo output, int enough)
{
	while (output->len < enough)
	{
		Span portion;

		CHECK_FOR_INTERRUPTS();
		if (unpacker_problem(unpacker, false) != NULL)
			return false;

		portion = next_portion(unpacker);
		if (portion.length > 0)
			append_content(unpacker, output, portion);
		else if (unpacker->input.length == 0)
			return false;
	}
	return true;
}

/* Are offsets in the output those of the input? */
bool
unpacker_is_plain(const Unpacker *unpacker)
{
	return unpacker->decompressor == NULL && unpacker->encoding.unit_bytes <= 1;
}

/* Has the input said itself that it is complete? */
bool
unpacker_has_ended(const Unpacker *unpacker)
{
	return unpacker->decompressor != NULL &&
		   decompressor_is_between_members(unpacker->decompressor);
}

/* Why there will be no more output, or NULL. */
const char *
unpacker_problem(const Unpacker *unpacker, bool at_end)
{
	const char *problem = unpacker->problem;

	if (problem == NULL && unpacker->decompressor != NULL)
		problem = decompressor_problem(unpacker->decompressor, at_end);
	if (problem == NULL && at_end && (unpacker->unit_length > 0 || unpacker->high_surrogate != 0))
		problem = "the text is cut short here, in the middle of a character";
	return problem;
}
