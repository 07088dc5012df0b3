/*
 * targets.h
 *	  What each parser must make of any input.
 */
#ifndef CRABTEL_FUZZ_TARGETS_H
#define CRABTEL_FUZZ_TARGETS_H

#include "utils/jsonb.h"

#include "store/logs.h"

#define REQUIRE(condition)                                                                         \
	do                                                                                             \
	{                                                                                              \
		if (!(condition))                                                                          \
			elog(ERROR, "%s: not true: %s", __func__, #condition);                                 \
	} while (0)

/* A target reports a broken promise by raising an error, and need not free anything. */
typedef struct FuzzTarget
{
	const char *name;
	void (*run)(const char *data, size_t length);
} FuzzTarget;

/* Ends with one that has no name. */
extern const FuzzTarget fuzz_targets[];

/* In targets.c. */
extern char *as_text(const char *data, size_t length);
extern void check_jsonb(Jsonb *json);

/* In traces.c. */
extern const char *check_span(LogEntry *entry);
extern void fuzz_otlp(const char *data, size_t length);
extern void fuzz_span_text(const char *data, size_t length);
extern void fuzz_cloudevent(const char *data, size_t length);

/* In series.c. */
extern void fuzz_metric_line(const char *data, size_t length);
extern void fuzz_layout(const char *data, size_t length);
extern void fuzz_scrape(const char *data, size_t length);
extern void fuzz_series_block(const char *data, size_t length);

/* In stored.c. */
extern bytea *exact_envelope(const char *data, size_t length);
extern void fuzz_block(const char *data, size_t length);
extern void fuzz_summary(const char *data, size_t length);
extern void fuzz_round_trip(const char *data, size_t length);

#endif
