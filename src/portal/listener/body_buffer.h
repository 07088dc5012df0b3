/*
 * body_buffer.h
 *	  A body that arrives in pieces, kept in memory from malloc().
 */
#ifndef CRABTEL_BODY_BUFFER_H
#define CRABTEL_BODY_BUFFER_H

#include "port/pg_bitutils.h"

#include "base/span.h"

/* Up to an eighth more, since a realloc() for each piece may copy the body each time. */
static inline size_t
room_for_body(size_t length)
{
	return TYPEALIGN(pg_nextpower2_64(length + 16) / 16, length);
}

/* Returns false, with nothing changed, if there is no memory.  Raises no error. */
static inline bool
append_to_body(char **body, size_t *length, Span piece)
{
	size_t room = room_for_body(*length + piece.length);
	char *grown = room > room_for_body(*length) ? realloc(*body, room) : *body;

	if (grown == NULL)
		return false;
	memcpy(grown + *length, piece.data, piece.length);
	*body = grown;
	*length += piece.length;
	return true;
}

#endif
