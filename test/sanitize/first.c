/*
 * first.c
 *	  A library that starts ASan before all others.
 *
 * Started from within p11-kit's newlocale(), ASan leaves libc deadlocked.
 */
#include <sanitizer/lsan_interface.h>

/* What the server allocates before it loads crabtel is no leak of ours.  heap.c ends this. */
static void __attribute__((constructor)) overlook_leaks(void)
{
	__lsan_disable();
}
