/*
 * characters.h
 *	  Small things about characters and strings.
 */
#ifndef CRABTEL_CHARACTERS_H
#define CRABTEL_CHARACTERS_H

#include "base/span.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

/* strchr() alone would find the terminator. */
static inline bool
is_one_of(char c, const char *choices)
{
	return c != '\0' && strchr(choices, c) != NULL;
}

/* Either may be NULL. */
static inline bool
same_text(const char *a, const char *b)
{
	return a == NULL || b == NULL ? a == b : strcmp(a, b) == 0;
}

static inline Span
without_byte_order_mark(Span text)
{
	size_t mark = strlen(BYTE_ORDER_MARK);

	return span_starts_with(text, BYTE_ORDER_MARK) ? (Span){text.data + mark, text.length - mark}
												   : text;
}

#endif
