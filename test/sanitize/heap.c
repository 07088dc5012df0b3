/*
 * heap.c
 *	  Accounts for what each process of a sanitized server takes from malloc().
 *
 * ASan holds freed memory back, so the size of a process says nothing there.  Instead
 * each keeps a meter in the file $HEAP_METERS/PID, which Crabtel::Process reads.
 */
#include "postgres.h"

#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

#include "runtime.h"

typedef struct HeapMeter
{
	_Atomic int64 bytes;
	_Atomic int64 peak_bytes;
} HeapMeter;

static HeapMeter *meter;

static void
count_allocation(const volatile void *address, size_t size)
{
	int64 bytes = atomic_fetch_add(&meter->bytes, size) + (int64) size;

	if (bytes > meter->peak_bytes)
		meter->peak_bytes = bytes;
}

/* A pointer that malloc() never gave is for ASan to report, just after this. */
static void
count_release(const volatile void *address)
{
	if (__sanitizer_get_ownership(address))
		atomic_fetch_sub(&meter->bytes, __sanitizer_get_allocated_size(address));
}

static void
open_meter(void)
{
	char path[MAXPGPATH];
	int file;

	snprintf(path, sizeof(path), "%s/%d", getenv("HEAP_METERS"), getpid());
	file = open(path, O_RDWR | O_CREAT, S_IRUSR | S_IWUSR);
	if (file < 0 || ftruncate(file, sizeof(HeapMeter)) != 0)
		abort();
	meter = mmap(NULL, sizeof(HeapMeter), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
	if (meter == MAP_FAILED)
		abort();
	close(file);
	meter->bytes = (int64) __sanitizer_get_current_allocated_bytes();
	meter->peak_bytes = 0;
}

/* The usual check would change the exit status, which the postmaster acts on. */
static void
report_leaks(void)
{
	__lsan_do_recoverable_leak_check();
}

static void __attribute__((constructor)) watch_heap(void)
{
	/* What the server starts is not built for the runtime, or brings its own. */
	unsetenv("LD_PRELOAD");

	open_meter();
	pthread_atfork(NULL, NULL, open_meter);
	__sanitizer_install_malloc_and_free_hooks(count_allocation, count_release);
	__lsan_enable();
	atexit(report_leaks);
}
