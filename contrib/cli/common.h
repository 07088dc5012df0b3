/*
 * common.h
 *	  Memory, messages, clocks and small files, for all of the command.
 */
#ifndef CRABTEL_COMMON_H
#define CRABTEL_COMMON_H

#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define lengthof(array) (sizeof(array) / sizeof((array)[0]))
#define Max(a, b) ((a) > (b) ? (a) : (b))
#define Min(a, b) ((a) < (b) ? (a) : (b))

#define KIB ((int64_t) 1024)
#define MIB (1024 * KIB)

#define EXIT_USAGE 2
#define EXIT_REJECTED 3
#define EXIT_NOT_RECORDED 125

/* Stands for a figure that could not be measured. */
#define UNKNOWN (-1)

/* Microseconds. */
typedef int64_t Micros;

#define MILLISECOND ((Micros) 1000)
#define SECOND (1000 * MILLISECOND)

extern void *resize(void *memory, size_t count, size_t size);
extern char *format(const char *pattern, ...) __attribute__((format(printf, 1, 2)));
extern void say(const char *pattern, ...) __attribute__((format(printf, 1, 2)));
extern const char *variable(const char *name);

extern Micros monotonic_time(void);
extern Micros calendar_time(void);
extern Micros own_cpu_time(void);

extern bool reread(int fd, char *buffer, size_t size);
extern bool read_small_file(int folder, const char *name, char *buffer, size_t size);
extern bool write_small_file(int folder, const char *name, const char *content);
extern char *read_to_end(int fd, size_t *length);
extern int64_t number_after(const char *text, const char *key);

#endif
