/*
 * html.h
 *	  Puts pages together so that users' text stays text.
 */
#ifndef CRABTEL_HTML_H
#define CRABTEL_HTML_H

#include "lib/stringinfo.h"

extern void html_append_text(StringInfo out, const char *text);

#endif
