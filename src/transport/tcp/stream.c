/*
 * stream.c
 *	  What all streams share.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "transport/tcp/stream.h"

/* Allocate a zeroed struct of "size" bytes that begins with a Stream. */
void *
stream_create(const StreamMethods *methods, size_t size)
{
	MemoryContext memory =
		AllocSetContextCreate(TopMemoryContext, "crabtel stream", ALLOCSET_SMALL_SIZES);
	Stream *stream = MemoryContextAllocZero(memory, size);

	stream->methods = methods;
	stream->memory = memory;
	stream->output = MemoryContextAlloc(memory, STREAM_OUTPUT_BYTES);
	return stream;
}

void
stream_advance(Stream *stream)
{
	if (!stream_failed(stream))
		stream->methods->advance(stream);
}

/* Returns 0 when there is nothing more for now, or for good if the stream has failed. */
size_t
stream_read(Stream *stream, char *buffer, size_t size)
{
	stream_advance(stream);
	if (!stream->open || stream_failed(stream))
		return 0;
	return stream->methods->read(stream, buffer, size);
}

/* Queue bytes for the next stream_read() to send. */
void
stream_write(Stream *stream, const char *data, size_t length)
{
	if (length > STREAM_OUTPUT_BYTES - stream->output_length)
	{
		fault_set(&stream->fault, FAULT_CLOSED, "the peer has stopped reading");
		return;
	}
	memcpy(stream->output + stream->output_length, data, length);
	stream->output_length += length;
}

void
stream_drop_output(Stream *stream, size_t sent)
{
	stream->output_length -= sent;
	memmove(stream->output, stream->output + sent, stream->output_length);
}

/* Fail a stream that did not open in time. */
void
stream_time_out(Stream *stream)
{
	stream->methods->time_out(stream);
}

void
stream_close(Stream *stream)
{
	stream->methods->release(stream);
	MemoryContextDelete(stream->memory);
}
