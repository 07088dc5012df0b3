/*
 * characters.h
 *	  What scanners share about single characters.
 */
#ifndef CRABTEL_CHARACTERS_H
#define CRABTEL_CHARACTERS_H

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

/* strchr() alone would find the terminator. */
static inline bool
is_one_of(char c, const char *choices)
{
	return c != '\0' && strchr(choices, c) != NULL;
}

#endif
