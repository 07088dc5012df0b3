/*
 * decompress.c
 *	  Reads gzip, zlib and zstd data, a portion at a time.
 *
 * The data is any number of members, which zstd calls frames (RFC 1952, 1950 and 8878).
 * Zeros between and after them are the padding of block devices and of dd.  The libraries
 * read the headers and verify the checksums.  All is freed with the memory context.
 */
#include "postgres.h"

#define ZLIB_CONST
#include <zlib.h>
#include <zstd.h>
#include <zstd_errors.h>

#include "base/characters.h"
#include "formats/text/decompress.h"

/* A frame says how much memory it needs.  Levels up to 19 need 8 MiB, and 20 needs this. */
#define MAX_WINDOW_LOG 25

typedef enum Format
{
	FORMAT_NONE,
	FORMAT_GZIP,
	FORMAT_ZLIB,
	FORMAT_ZSTD,
} Format;

#define PROBLEMS(name)                                                                             \
	{                                                                                              \
		"the " name " data is cut short here", "the " name " data is damaged from here on",        \
			"the " name " data fails its checksum, so what was read before may be wrong",          \
			"the " name " data is followed by something else"                                      \
	}

static const struct
{
	const char *cut_short;
	const char *damaged;
	const char *wrong_checksum;
	const char *followed;
} problems[] = {
	[FORMAT_GZIP] = PROBLEMS("gzip"),
	[FORMAT_ZLIB] = PROBLEMS("zlib"),
	[FORMAT_ZSTD] = PROBLEMS("zstd"),
};

struct Decompressor
{
	Format format; /* of the latest member */
	bool is_in_member;
	const char *problem;
	z_stream zlib;
	ZSTD_DCtx *zstd; /* from malloc(), since zstd's stable interface takes no allocator */
	MemoryContextCallback on_reset;
};

static Format
format_of_first_byte(char first)
{
	if (first == '\x1f')
		return FORMAT_GZIP;
	if (first == '\x78')
		return FORMAT_ZLIB;
	return first == '\x28' || (first & 0xf0) == 0x50 ? FORMAT_ZSTD : FORMAT_NONE;
}

/* Of the headers that zlib allows, only those with its usual window: the others spell words. */
bool
is_compressed(Span bytes)
{
	Span rest;

	if (bytes.length < 2)
		return false;

	rest = (Span){bytes.data + 1, bytes.length - 1};
	switch (format_of_first_byte(bytes.data[0]))
	{
		case FORMAT_GZIP:
			return span_starts_with(rest, "\x8b");
		case FORMAT_ZLIB:
			return is_one_of(rest.data[0], "\x01\x5e\x9c\xda");
		case FORMAT_ZSTD:
			/* pzstd begins with a skippable frame. */
			return span_starts_with(rest,
									bytes.data[0] == '\x28' ? "\xb5\x2f\xfd" : "\x2a\x4d\x18");
		default:
			return false;
	}
}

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

static void
free_zstd(void *arg)
{
	Decompressor *self = arg;

	ZSTD_freeDCtx(self->zstd);
	self->zstd = NULL;
}

static void
require_memory(bool has_it)
{
	if (!has_it)
		ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"));
}

Decompressor *
decompressor_create(MemoryContext memory)
{
	Decompressor *self = MemoryContextAlloc(memory, sizeof(Decompressor));

	*self = (Decompressor){.zlib = {.zalloc = zlib_alloc, .zfree = zlib_free, .opaque = memory},
						   .on_reset = {.func = free_zstd, .arg = self}};
	MemoryContextRegisterResetCallback(memory, &self->on_reset);

	/* With 32 more, zlib tells its own header from that of gzip. */
	require_memory(inflateInit2(&self->zlib, MAX_WBITS + 32) == Z_OK);
	return self;
}

static void
consume(Span *input, size_t count)
{
	*input = (Span){input->data + count, input->length - count};
}

static void
begin_member(Decompressor *self, Span *input)
{
	Format format;

	while (input->length > 0 && input->data[0] == '\0')
		consume(input, 1);
	if (input->length == 0)
		return;

	format = format_of_first_byte(input->data[0]);
	if (format == FORMAT_NONE)
	{
		self->problem = problems[self->format].followed;
		return;
	}

	self->format = format;
	self->is_in_member = true;
	if (format != FORMAT_ZSTD)
		inflateReset(&self->zlib);
	else if (self->zstd == NULL)
	{
		self->zstd = ZSTD_createDCtx();
		require_memory(self->zstd != NULL);
		ZSTD_DCtx_setParameter(self->zstd, ZSTD_d_windowLogMax, MAX_WINDOW_LOG);
	}
}

static size_t
read_deflated(Decompressor *self, Span *input, char *output, size_t room)
{
	z_stream *zlib = &self->zlib;
	int result;

	zlib->next_in = (const Bytef *) input->data;
	zlib->avail_in = input->length;
	zlib->next_out = (Bytef *) output;
	zlib->avail_out = room;
	result = inflate(zlib, Z_NO_FLUSH);
	consume(input, input->length - zlib->avail_in);

	require_memory(result != Z_MEM_ERROR);
	if (result == Z_STREAM_END)
		self->is_in_member = false;
	else if (result != Z_OK && result != Z_BUF_ERROR)
		self->problem = same_text(zlib->msg, "incorrect data check")
							? problems[self->format].wrong_checksum
							: problems[self->format].damaged;
	return room - zlib->avail_out;
}

static size_t
read_zstd(Decompressor *self, Span *input, void *output, size_t room)
{
	ZSTD_inBuffer in = {input->data, input->length, 0};
	ZSTD_outBuffer out = {output, room, 0};
	size_t result = ZSTD_decompressStream(self->zstd, &out, &in);
	ZSTD_ErrorCode error = ZSTD_getErrorCode(result);

	consume(input, in.pos);
	self->is_in_member = result != 0;
	if (error == ZSTD_error_frameParameter_windowTooLarge)
		self->problem = "the zstd data needs a window of more than 32 MiB; "
						"compress it without --long and --ultra";
	else if (error == ZSTD_error_dictionary_wrong)
		self->problem = "the zstd data needs a dictionary; compress it without one";
	else if (error == ZSTD_error_checksum_wrong)
		self->problem = problems[FORMAT_ZSTD].wrong_checksum;
	else if (error != ZSTD_error_no_error)
		self->problem = problems[FORMAT_ZSTD].damaged;

	/* No memory context counts the window, so it goes as early as it can. */
	if (self->problem != NULL || (!self->is_in_member && input->length == 0))
		free_zstd(self);
	require_memory(error != ZSTD_error_memory_allocation);
	return out.pos;
}

/*
 * Takes from "input", whose first piece must pass is_compressed().  Returns how much was
 * written.  If that is nothing and no input is left, more input is needed.
 */
size_t
decompressor_read(Decompressor *self, Span *input, char *output, size_t room)
{
	if (self->problem == NULL && !self->is_in_member)
		begin_member(self, input);
	if (self->problem != NULL || !self->is_in_member)
		return 0;
	return self->format == FORMAT_ZSTD ? read_zstd(self, input, output, room)
									   : read_deflated(self, input, output, room);
}

bool
decompressor_is_between_members(const Decompressor *self)
{
	return !self->is_in_member;
}

/* Why there will be no more output, or NULL. */
const char *
decompressor_problem(const Decompressor *self, bool at_end)
{
	if (self->problem == NULL && at_end && self->is_in_member)
		return problems[self->format].cut_short;
	return self->problem;
}
