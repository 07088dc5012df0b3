/*
 * listener.h
 *	  libmicrohttpd, driven by the worker's event loop.
 */
#ifndef CRABTEL_LISTENER_H
#define CRABTEL_LISTENER_H

#include "base/fault.h"

/* With TLS, the PEM files' contents.  The library keeps pointers to them. */
typedef struct Listening
{
	const char *address;
	const char *certificate;
	const char *key;
} Listening;

extern bool listener_start(const Listening *listening, Fault *fault);
extern void listener_serve(void);

#endif
