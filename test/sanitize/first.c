/*
 * first.c
 *	  The library that a sanitized server loads, and starts, before all others.
 *
 * That starts ASan early: from within p11-kit's newlocale(), it leaves libc deadlocked.
 * The server's own leaks are set aside here, since a list of suppressions would have
 * every process run the symbolizer as it exits.
 */
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>

#include "runtime.h"

/* Where the server's executable ends.  It begins with its program headers. */
extern const char _end[];

extern void *PQconndefaults(void);

/* Until heap.c ends this, once crabtel is loaded. */
static void __attribute__((constructor)) overlook_leaks(void)
{
	__lsan_disable();
}

/* The server loses some of its copies of settings. */
char *
strdup(const char *s)
{
	uintptr_t caller = (uintptr_t) __builtin_return_address(0);
	size_t size = strlen(s) + 1;
	char *copy = malloc(size);

	if (copy == NULL)
		return NULL;
	if (caller >= getauxval(AT_PHDR) && caller < (uintptr_t) _end)
		__lsan_ignore_object(copy);
	return memcpy(copy, s, size);
}

/* postgres_fdw asks once in each process, and loses the answer on purpose. */
void *
PQconndefaults(void)
{
	void *(*in_libpq)(void) = dlsym(RTLD_NEXT, "PQconndefaults");
	void *options = in_libpq();

	__lsan_ignore_object(options);
	return options;
}
