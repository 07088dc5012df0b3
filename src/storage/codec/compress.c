/*
 * compress.c
 *	  The Zstandard frame inside a block.
 */
#include "postgres.h"

#include <zstd.h>

#include "storage/codec/compress.h"

/* A frame's own header would outweigh the gain below this. */
#define MIN_COMPRESSED_BYTES 64
#define COMPRESSION_LEVEL 1
#define MAX_BODY_BYTES ((uint64) 256 * 1024 * 1024)

/* libzstd's working memory is made once for each process. */
static void *
require_context(void *context)
{
	if (context == NULL)
		ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"));
	return context;
}

/* The body's length and a Zstandard frame; or 0 and the body as it is, if that is shorter. */
void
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

/* Make "in" read the body.  Returns the memory that holds it, if that is not the block. */
uint8 *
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
