/*
 * utf8.h
 *	  Brings UTF-8 into the database's encoding without raising an error.
 */
#ifndef CRABTEL_UTF8_H
#define CRABTEL_UTF8_H

#include "base/span.h"

extern char *text_from_utf8(Span utf8);
extern char *text_from_any_bytes(Span bytes);

#endif
