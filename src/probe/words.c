/*
 * words.c
 *	  Words and numbers, as the files of /proc have them.
 */
#include "postgres.h"

#include <math.h>

#include "probe/words.h"

#define BLANKS " \t"

/* Cut off the next word, which is empty at the end. */
char *
next_word(char **words)
{
	char *word = *words + strspn(*words, BLANKS);

	*words = word + strcspn(word, BLANKS);
	if (**words != '\0')
		*(*words)++ = '\0';
	return word;
}

void
skip_words(char **words, int count)
{
	for (int i = 0; i < count; i++)
		next_word(words);
}

/* A word as a plain decimal number, or NaN. */
double
parse_number(const char *word)
{
	char *end;
	double value;

	if (*word == '\0' || word[strspn(word, "0123456789.")] != '\0')
		return NAN;
	value = strtod(word, &end);
	return *end == '\0' && isfinite(value) ? value : NAN;
}

double
next_number(char **words)
{
	return parse_number(next_word(words));
}
