/*
 * buffer.h
 *	  A StringInfo as a queue of bytes.
 */
#ifndef CRABTEL_BUFFER_H
#define CRABTEL_BUFFER_H

#include "lib/stringinfo.h"

#define BUFFER_IDLE_BYTES (8 * 1024 * 1024)

/* Remove bytes from the front.  Room that one huge record needed is given back. */
static inline void
buffer_drop(StringInfo buffer, int count)
{
	if (count == 0)
		return;

	buffer->len -= count;
	memmove(buffer->data, buffer->data + count, buffer->len + 1);
	if (buffer->maxlen > BUFFER_IDLE_BYTES && buffer->len < BUFFER_IDLE_BYTES / 2)
	{
		buffer->maxlen = BUFFER_IDLE_BYTES;
		buffer->data = repalloc(buffer->data, buffer->maxlen);
	}
}

#endif
