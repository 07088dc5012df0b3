/*
 * contexts.c
 *	  Shows ASan the chunks within the server's memory contexts.
 *
 * ASan knows only the blocks that a context takes from malloc().  So this wraps the
 * methods of AllocSet, and poisons all of a block that nobody may touch: a chunk's
 * padding, the next chunk's header, and whatever was freed or reset.  That covers what
 * the server allocates for us too.  The server is not instrumented, so its own use of
 * the headers passes, and no size changes.
 */
#include "postgres.h"

#include <sys/mman.h>
#include <unistd.h>

#include "utils/memutils.h"

#include "runtime.h"

/* Since 16 a chunk leads to its context, and since 17 the methods take flags. */
#if PG_VERSION_NUM >= 160000
#define CHUNK_PARAMETERS void *chunk
#define CHUNK_ARGUMENTS chunk
#else
#define CHUNK_PARAMETERS MemoryContext context, void *chunk
#define CHUNK_ARGUMENTS context, chunk
#endif

#if PG_VERSION_NUM >= 170000
#define SIZE_PARAMETERS Size size, int flags
#define AS_SIZE(size) size, flags
#else
#define SIZE_PARAMETERS Size size
#define AS_SIZE(size) size
#endif

static MemoryContextMethods real;

/* A chunk's space counts its header, so from its data that reaches over the next header. */
static void *
guarded_alloc(MemoryContext context, SIZE_PARAMETERS)
{
	char *chunk = real.alloc(context, AS_SIZE(size));

	if (chunk != NULL)
	{
		__asan_poison_memory_region(chunk, real.get_chunk_space(CHUNK_ARGUMENTS));
		__asan_unpoison_memory_region(chunk, size);
	}
	return chunk;
}

static void
guarded_free(CHUNK_PARAMETERS)
{
	__asan_poison_memory_region(chunk, real.get_chunk_space(CHUNK_ARGUMENTS));
	real.free_p(CHUNK_ARGUMENTS);
}

/* It always moves, so that a pointer into the old chunk is caught. */
static void *
guarded_realloc(CHUNK_PARAMETERS, SIZE_PARAMETERS)
{
	Size most = Min(size, real.get_chunk_space(CHUNK_ARGUMENTS));
	const char *end = __asan_region_is_poisoned(chunk, most);
	void *moved = guarded_alloc(GetMemoryChunkContext(chunk), AS_SIZE(size));

	if (moved != NULL)
	{
		memcpy(moved, chunk, end != NULL ? (Size) (end - (char *) chunk) : most);
		guarded_free(CHUNK_ARGUMENTS);
	}
	return moved;
}

/* One block is kept, behind the context itself.  A first chunk shows where its room begins. */
static void
guarded_reset(MemoryContext context)
{
	const char *end = (char *) context + __sanitizer_get_allocated_size(context);
	const int flags pg_attribute_unused() = MCXT_ALLOC_NO_OOM;
	const char *first;

	real.reset(context);
	first = real.alloc(context, AS_SIZE(0));
	real.reset(context);
	if (first > (char *) context && first < end)
		__asan_poison_memory_region(first, end - first);
}

/* The server has one constant table of these methods. */
static void __attribute__((constructor)) guard_contexts(void)
{
	MemoryContextMethods *methods = unconstify(MemoryContextMethods *, TopMemoryContext->methods);
	size_t offset = (uintptr_t) methods % sysconf(_SC_PAGESIZE);

	if (mprotect((char *) methods - offset, offset + sizeof(*methods), PROT_READ | PROT_WRITE) != 0)
		abort();
	real = *methods;
	methods->alloc = guarded_alloc;
	methods->free_p = guarded_free;
	methods->realloc = guarded_realloc;
	methods->reset = guarded_reset;
}
