/*
 * words.h
 *	  Words and numbers, as the files of /proc have them.
 */
#ifndef CRABTEL_WORDS_H
#define CRABTEL_WORDS_H

#define KIB 1024.0

/* The unit of times in /proc, on every architecture in use. */
#define TICKS_PER_SECOND 100.0

extern char *next_word(char **words);
extern void skip_words(char **words, int count);
extern double parse_number(const char *word);
extern double next_number(char **words);

#endif
