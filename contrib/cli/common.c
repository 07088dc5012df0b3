/*
 * common.c
 *	  Memory, messages, clocks and small files, for all of the command.
 */
#include "common.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <time.h>

static void *
allocated(void *memory)
{
	if (memory == NULL)
	{
		say("out of memory");
		_exit(EXIT_NOT_RECORDED);
	}
	return memory;
}

void *
resize(void *memory, size_t count, size_t size)
{
	return allocated(reallocarray(memory, Max(count, 1), size));
}

/* The caller frees the result. */
char *
format(const char *pattern, ...)
{
	va_list arguments;
	char *text;
	int length;

	va_start(arguments, pattern);
	length = vasprintf(&text, pattern, arguments);
	va_end(arguments);
	return allocated(length < 0 ? NULL : text);
}

/* One line on standard error.  Part of it may be a server's, so it cannot steer a terminal. */
void
say(const char *pattern, ...)
{
	va_list arguments;
	char line[2048];

	va_start(arguments, pattern);
	vsnprintf(line, sizeof(line), pattern,
			  arguments); // NOLINT(clang-analyzer-valist.Uninitialized)
	va_end(arguments);
	for (char *c = line; *c != '\0'; c++)
	{
		if ((unsigned char) *c < ' ' || *c == '\177')
			*c = ' ';
	}
	fprintf(stderr, "crabtel: %s\n", line);
}

/* NULL if it is not set, or empty, as CI systems leave a secret that a job may not have. */
const char *
variable(const char *name)
{
	const char *value = getenv(name);

	return value != NULL && value[0] != '\0' ? value : NULL;
}

static Micros
time_on(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * SECOND + now.tv_nsec / 1000;
}

Micros
monotonic_time(void)
{
	return time_on(CLOCK_MONOTONIC);
}

Micros
calendar_time(void)
{
	return time_on(CLOCK_REALTIME);
}

/* Of this thread. */
Micros
own_cpu_time(void)
{
	return time_on(CLOCK_THREAD_CPUTIME_ID);
}

/* Read a file of the kernel's from its start, as a string. */
bool
reread(int fd, char *buffer, size_t size)
{
	ssize_t length = pread(fd, buffer, size - 1, 0);

	buffer[Max(length, 0)] = '\0';
	return length > 0;
}

bool
read_small_file(int folder, const char *name, char *buffer, size_t size)
{
	int fd = openat(folder, name, O_RDONLY | O_CLOEXEC);
	bool is_read = reread(fd, buffer, size);

	if (fd >= 0)
		close(fd);
	return is_read;
}

bool
write_small_file(int folder, const char *name, const char *content)
{
	int fd = openat(folder, name, O_WRONLY | O_CLOEXEC);
	bool is_written = fd >= 0 && write(fd, content, strlen(content)) >= 0;

	if (fd >= 0)
		close(fd);
	return is_written;
}

/* With a NUL after it.  NULL, with errno set, if it cannot be read. */
char *
read_to_end(int fd, size_t *length)
{
	size_t room = 16 * KIB;
	char *data = resize(NULL, room, 1);
	ssize_t more;

	*length = 0;
	while ((more = read(fd, data + *length, room - *length - 1)) != 0)
	{
		if (more < 0 && errno != EINTR)
		{
			free(data);
			return NULL;
		}
		*length += Max(more, 0);
		if (*length == room - 1)
			data = resize(data, room *= 2, 1);
	}
	data[*length] = '\0';
	return data;
}

/* The number on the line that begins with "key", or UNKNOWN. */
int64_t
number_after(const char *text, const char *key)
{
	for (const char *found = text; (found = strstr(found, key)) != NULL; found++)
	{
		if (found == text || found[-1] == '\n')
			return strtoll(found + strlen(key), NULL, 10);
	}
	return UNKNOWN;
}
