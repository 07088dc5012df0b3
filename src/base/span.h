/*
 * span.h
 *	  Bytes that are someone else's, and need not end in a NUL.
 */
#ifndef CRABTEL_SPAN_H
#define CRABTEL_SPAN_H

#include "base/versions.h"

typedef struct Span
{
	const char *data;
	size_t length;
} Span;

static inline bool
span_is(Span span, const char *text)
{
	return span.length == strlen(text) && memcmp(span.data, text, span.length) == 0;
}

static inline bool
span_starts_with(Span span, const char *text)
{
	return span.length >= strlen(text) && memcmp(span.data, text, strlen(text)) == 0;
}

static inline int
span_compare(Span a, Span b)
{
	int order = memcmp(a.data, b.data, Min(a.length, b.length));

	return order != 0 ? order : (a.length > b.length) - (a.length < b.length);
}

/* As the "C" collation orders them. */
static inline int
compare_ids(const text *a, const text *b)
{
	return span_compare((Span){VARDATA_ANY(a), VARSIZE_ANY_EXHDR(a)},
						(Span){VARDATA_ANY(b), VARSIZE_ANY_EXHDR(b)});
}

#endif
