/*
 * stream.h
 *	  A non-blocking byte stream: a TCP connection, or an SSH channel on top of
 *	  another stream.
 *
 * A stack of streams has one socket at the bottom, which calls the owner's
 * "wake" when there is news.  The owner then calls stream_read() until it
 * returns 0, and looks at "fault".  Reading drives everything: connecting,
 * logging in and sending.  Streams keep no clock; deadlines are the owner's.
 *
 * Once a stream is open, reading and writing raise no errors.
 */
#ifndef CRABTEL_STREAM_H
#define CRABTEL_STREAM_H

#include "base/event_loop.h"
#include "base/fault.h"

/* We only ever send requests, so a peer that lets this fill up is not reading. */
#define STREAM_OUTPUT_BYTES 16384

typedef struct Stream Stream;

typedef struct StreamMethods
{
	/* Make progress towards being open, then send what is waiting in "output". */
	void (*advance)(Stream *stream);
	size_t (*read)(Stream *stream, char *buffer, size_t size);
	/* Set a fault that says what was being waited for. */
	void (*time_out)(Stream *stream);
	/* Give back all but memory, without waiting for the peer. */
	void (*release)(Stream *stream);
} StreamMethods;

struct Stream
{
	const StreamMethods *methods;
	MemoryContext memory; /* holds the stream itself */
	bool open;
	bool paused; /* set by the owner: leave what comes with the sender */
	Fault fault;
	char *output;
	size_t output_length;
};

/* For owners. */
extern size_t stream_read(Stream *stream, char *buffer, size_t size);
extern void stream_write(Stream *stream, const char *data, size_t length);
extern void stream_advance(Stream *stream);
extern void stream_time_out(Stream *stream);
extern void stream_close(Stream *stream);

/* For implementations. */
extern void *stream_create(const StreamMethods *methods, size_t size);
extern void stream_drop_output(Stream *stream, size_t sent);

static inline bool
stream_failed(const Stream *stream)
{
	return stream->fault.code != FAULT_NONE;
}

#endif
