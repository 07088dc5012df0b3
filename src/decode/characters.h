/*
 * characters.h
 *	  Tests on single characters, for scanners.
 */
#ifndef CRABTEL_CHARACTERS_H
#define CRABTEL_CHARACTERS_H

/* strchr() alone would find the terminator. */
static inline bool
is_one_of(char c, const char *choices)
{
	return c != '\0' && strchr(choices, c) != NULL;
}

#endif
