/*
 * utf8.h
 *	  Between UTF-8 and the database's encoding, where stray bytes must raise no error.
 */
#ifndef CRABTEL_UTF8_H
#define CRABTEL_UTF8_H

#include "base/span.h"

extern char *text_from_utf8(Span utf8);
extern char *text_from_any_bytes(Span bytes);
extern const char *text_to_utf8(const char *text);
extern Span utf8_from_western(Span bytes);

#endif
