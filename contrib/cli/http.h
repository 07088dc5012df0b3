/*
 * http.h
 *	  Requests to the portal that CRABTEL_URL names.
 */
#ifndef CRABTEL_HTTP_H
#define CRABTEL_HTTP_H

#include "answer.h"

typedef struct Body
{
	const char *type;
	const char *data;
	size_t length;
} Body;

static inline bool
http_is_chosen(void)
{
	return variable("CRABTEL_URL") != NULL;
}

extern void http_prepare(void);
extern char *http_escape(const char *text);
extern Answer http_request(const char *path, const char *workspace, const Body *body,
						   Micros timeout);

#endif
