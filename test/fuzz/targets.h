/*
 * targets.h
 *	  What each parser must make of any input.
 */
#ifndef CRABTEL_FUZZ_TARGETS_H
#define CRABTEL_FUZZ_TARGETS_H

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
