/*
 * runtime.h
 *	  What we call in ASan's runtime.  Its own headers are not there for "make lint".
 */
#ifndef CRABTEL_SANITIZE_RUNTIME_H
#define CRABTEL_SANITIZE_RUNTIME_H

#include <stddef.h>

extern void __asan_poison_memory_region(const volatile void *address, size_t size);
extern void __asan_unpoison_memory_region(const volatile void *address, size_t size);
extern void *__asan_region_is_poisoned(void *address, size_t size);

extern void __lsan_disable(void);
extern void __lsan_enable(void);
extern void __lsan_ignore_object(const void *address);
extern int __lsan_do_recoverable_leak_check(void);

extern int __sanitizer_get_ownership(const volatile void *address);
extern size_t __sanitizer_get_allocated_size(const volatile void *address);
extern size_t __sanitizer_get_current_allocated_bytes(void);
extern int __sanitizer_install_malloc_and_free_hooks(void (*on_malloc)(const volatile void *,
																	   size_t),
													 void (*on_free)(const volatile void *));

#endif
