/*
 * library.h
 *	  Loads a shared library when it is first needed.
 */
#ifndef CRABTEL_LIBRARY_H
#define CRABTEL_LIBRARY_H

#include "common.h"

/*
 * libcurl and libpq take longer to load than a short command takes to run.  So they are
 * loaded while it runs, and a runner needs only the one that it uses.  A list of functions
 * is a macro that applies its argument to each name.
 */
#define DECLARE_FUNCTION(name) __typeof__(name) *name;
#define NAME_FUNCTION(name) #name,

extern char *library_load(const char *const *files, const char *const *names, void *functions);

#endif
