/*
 * url.h
 *	  Percent-encoding, and the query strings that are written in it.
 */
#ifndef CRABTEL_URL_H
#define CRABTEL_URL_H

#include "lib/stringinfo.h"
#include "utils/jsonb.h"

#include "base/span.h"

extern char *url_decode(Span encoded, bool plus_is_space);
extern void url_append_bytes(StringInfo out, const char *bytes);
extern void url_append_encoded(StringInfo out, const char *text);
extern Jsonb *url_read_query(Span query);

#endif
