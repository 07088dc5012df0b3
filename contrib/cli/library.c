/*
 * library.c
 *	  Loads a shared library when it is first needed.
 */
#include "library.h"

#include <dlfcn.h>

/* Fill in a struct of functions from the first file that there is.  Returns why not, or NULL. */
char *
library_load(const char *const *files, const char *const *names, void *functions)
{
	void *library = NULL;

	for (const char *const *file = files; *file != NULL && library == NULL; file++)
		library = dlopen(*file, RTLD_LAZY);
	if (library == NULL)
		return format("%s could not be loaded; install it", files[0]);

	for (void **function = functions; *names != NULL; names++)
	{
		if ((*function++ = dlsym(library, *names)) == NULL)
			return format("%s is too old: it lacks %s", files[0], *names);
	}
	return NULL;
}
