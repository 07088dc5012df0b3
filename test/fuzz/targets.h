/*
 * targets.h
 *	  How to write a fuzz target, and what targets share.
 *
 * A target is found by its name in seeds.txt, which has its inputs to start from.  It
 * reports a broken promise by raising an error, and need not free what it pallocs.
 */
#ifndef CRABTEL_FUZZ_TARGETS_H
#define CRABTEL_FUZZ_TARGETS_H

#include "utils/jsonb.h"

#include "base/event_loop.h"
#include "base/span.h"
#include "storage/logs/logs.h"

#define FUZZ_TARGET(name)                                                                          \
	extern void crabtel_fuzz_##name(const char *data, size_t length);                              \
	void crabtel_fuzz_##name(const char *data, size_t length)

/* In every target, calls from other files go to __wrap_NAME(), which may call __real_NAME(). */
#define STAND_IN(name) extern typeof(name) __wrap_##name, __real_##name

#define REQUIRE(condition)                                                                         \
	do                                                                                             \
	{                                                                                              \
		if (!(condition))                                                                          \
			elog(ERROR, "%s: not true: %s", __func__, #condition);                                 \
	} while (0)

/* In tools.c. */
extern char *as_text(const char *data, size_t length);
extern Span take_until(Span *input, char separator);
extern char *take_line(Span *input);
extern Jsonb *server_jsonb(const char *json);
extern void check_jsonb(Jsonb *json);
extern ErrorData *try_and_undo(Callback work, void *arg);
extern ErrorData *try_sql(const char *sql, Span bytes);
extern void require_no_error(ErrorData *error);

/* In logs.c.  With this set, entries are sanitized and checked, and not stored. */
extern bool logs_are_dry;

/* In traces.c. */
extern const char *check_span(LogEntry *entry);

/* In stored.c. */
extern bytea *exact_envelope(const char *data, size_t length);
extern Span damage_envelope(bytea *packed, uint64 damage);

#endif
