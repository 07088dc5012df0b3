/*
 * numeral.h
 *	  Reads a number as programs, spreadsheets and people write it.
 */
#ifndef CRABTEL_NUMERAL_H
#define CRABTEL_NUMERAL_H

#include "base/span.h"

#define MAX_NUMERAL_BYTES 64

typedef struct Numeral
{
	char plain[MAX_NUMERAL_BYTES + 1]; /* as strtod() takes it */
	double value;

	/* Its only mark, if that may set off thousands as well as decimals, as in 1,024; or NUL */
	char doubtful_mark;
} Numeral;

/* A doubtful mark is read as a decimal point.  The caller decides whether to believe that. */
extern bool numeral_read(Span text, Numeral *numeral);

extern size_t blank_length(const char *next, const char *end);
extern Span without_blanks(Span text);

#endif
