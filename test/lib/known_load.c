/*
 * known_load.c
 *	  Commands whose use of memory and CPU is known, for the tests and the benchmark of crabtel run.
 *
 *	  known_load SCENARIO MIB [FILE]
 *
 * It prints the bytes that it held at its peak, and the CPU seconds of all its processes
 * by their own clocks.
 */
#include <fcntl.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define CHILDREN 3

/* Shared by all processes. */
static struct
{
	atomic_int ready;
	atomic_int done;
	atomic_llong cpu_nanoseconds;
} * board;

static size_t size;
static const char *path;
static int hold_ms = 400;

static void
require(int is_right, const char *what)
{
	if (!is_right)
	{
		perror(what);
		_exit(1);
	}
}

static void
pause_ms(int count)
{
	usleep(count * 1000);
}

static char *
fill(size_t bytes, int sharing)
{
	char *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, sharing | MAP_ANONYMOUS, -1, 0);

	require(memory != MAP_FAILED, "mmap");
	memset(memory, 1, bytes);
	return memory;
}

static long long
own_cpu(void)
{
	struct timespec time;

	clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &time);
	return time.tv_sec * 1000000000LL + time.tv_nsec;
}

/* Hold on until so many have come this far, and a while longer. */
static void
meet(int count)
{
	board->ready++;
	while (board->ready < count)
		pause_ms(1);
	pause_ms(hold_ms);
}

static void
start(void (*work)(void))
{
	pid_t pid = fork();

	require(pid >= 0, "fork");
	if (pid > 0)
		return;
	work();
	board->cpu_nanoseconds += own_cpu();
	board->done++;
	_exit(0);
}

static void
run_together(void (*work)(void))
{
	for (int i = 0; i < CHILDREN; i++)
		start(work);
	while (wait(NULL) > 0)
		;
}

static void
hold_together(void)
{
	char *memory = fill(size, MAP_PRIVATE);

	meet(CHILDREN);
	munmap(memory, size);
}

static void
hold_alone(void)
{
	char *memory = fill(size, MAP_PRIVATE);

	pause_ms(50);
	munmap(memory, size);
}

static char *inherited;

static void
only_wait(void)
{
	meet(CHILDREN);
}

static void
rewrite_a_quarter(void)
{
	memset(inherited, 2, size / 4);
	meet(CHILDREN);
}

static void
rewrite_all(void)
{
	memset(inherited, 2, size);
	meet(CHILDREN);
}

static void
leave_an_orphan(void)
{
	start(hold_alone);
}

/* "size" is taken for milliseconds. */
static void
spin(void)
{
	while (own_cpu() < (long long) (size >> 20) * 1000000)
	{
		for (volatile int i = 0; i < 100000; i++)
			;
	}
}

static void
leave_a_spinning_orphan(void)
{
	start(spin);
}

/* Each scenario returns its peak. */

static size_t
spike(void)
{
	pause_ms(100);
	hold_alone();
	pause_ms(100);
	return size;
}

static size_t
together(void)
{
	run_together(hold_together);
	return CHILDREN * size;
}

static size_t
brief_together(void)
{
	hold_ms = 50;
	return together();
}

static size_t
in_turn(void)
{
	for (int i = 0; i < CHILDREN; i++)
	{
		start(hold_alone);
		wait(NULL);
	}
	return size;
}

static size_t
shared_forks(void)
{
	inherited = fill(size, MAP_PRIVATE);
	run_together(only_wait);
	return size;
}

static size_t
writing_forks(void)
{
	hold_ms = 1500;
	inherited = fill(size, MAP_PRIVATE);
	run_together(rewrite_a_quarter);
	return size + CHILDREN * (size / 4);
}

static size_t
shared_memory(void)
{
	inherited = fill(size, MAP_SHARED);
	run_together(rewrite_all);
	return size;
}

/* The child waits in our very memory, as it does for a moment in every posix_spawn(). */
static size_t
borrowed_memory(void)
{
	inherited = fill(size, MAP_PRIVATE);
	// NOLINTBEGIN(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork)
	if (vfork() == 0)
	{
		pause_ms(hold_ms);
		_exit(0);
	}
	// NOLINTEND(clang-analyzer-security.insecureAPI.vfork,clang-analyzer-unix.Vfork)
	wait(NULL);
	return size;
}

static size_t
orphan(void)
{
	start(leave_an_orphan);
	wait(NULL);
	while (board->done < 2)
		pause_ms(1);
	pause_ms(50);
	return size;
}

/* Write a file, and read it back through a mapping. */
static size_t
file_copy(void)
{
	static char block[1 << 16];
	int fd = open(path, O_RDWR | O_CREAT | O_TRUNC, 0600);
	const volatile char *mapped;

	for (size_t done = 0; done < size; done += sizeof(block))
		require(write(fd, block, sizeof(block)) == sizeof(block), path);
	mapped = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
	require(mapped != MAP_FAILED, "mmap");
	for (size_t place = 0; place < size; place += 4096)
		(void) mapped[place];
	pause_ms(100);
	unlink(path);
	return 0;
}

/* One child is waited for, and one is orphaned. */
static size_t
cpu(void)
{
	start(spin);
	start(leave_a_spinning_orphan);
	while (wait(NULL) > 0 || board->done < 3)
		pause_ms(1);
	pause_ms(50);
	return 0;
}

int
main(int argc, char **argv)
{
	static const struct
	{
		const char *name;
		size_t (*run)(void);
	} scenarios[] = {
		{"spike", spike},
		{"together", together},
		{"brief_together", brief_together},
		{"in_turn", in_turn},
		{"shared_forks", shared_forks},
		{"writing_forks", writing_forks},
		{"shared_memory", shared_memory},
		{"borrowed_memory", borrowed_memory},
		{"orphan", orphan},
		{"file_copy", file_copy},
		{"cpu", cpu},
	};

	require(argc >= 3, "usage: known_load SCENARIO MIB [FILE]");
	size = strtoull(argv[2], NULL, 10) << 20;
	path = argc > 3 ? argv[3] : "known_load.tmp";
	board = (void *) fill(sizeof(*board), MAP_SHARED);
	memset(board, 0, sizeof(*board));

	for (size_t i = 0; i < sizeof(scenarios) / sizeof(scenarios[0]); i++)
	{
		if (strcmp(argv[1], scenarios[i].name) == 0)
		{
			size_t peak = scenarios[i].run();

			printf("%zu %.6f\n", peak, (double) (board->cpu_nanoseconds + own_cpu()) / 1e9);
			return 0;
		}
	}
	require(0, argv[1]);
}
