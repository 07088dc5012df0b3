/*
 * set.h
 *	  Scraped series in memory, each with its samples.
 */
#ifndef CRABTEL_SET_H
#define CRABTEL_SET_H

#include "datatype/timestamp.h"
#include "nodes/pg_list.h"
#include "utils/hsearch.h"
#include "utils/jsonb.h"

#include "base/span.h"

typedef struct TimedValue
{
	TimestampTz ts;
	double value;
} TimedValue;

typedef struct Series
{
	Span key; /* the name, then each label's name and value in UTF-8; a NUL after each */
	TimedValue *samples;
	int count;
	int capacity;
} Series;

/* What to read.  A NULL or NIL stands for any. */
typedef struct SeriesFilter
{
	const char *workspace;
	const char *source;
	List *names;
	TimestampTz from;
	TimestampTz through;
} SeriesFilter;

typedef struct SeriesSet
{
	MemoryContext memory; /* its own */
	SeriesFilter filter;
	HTAB *table;
} SeriesSet;

extern SeriesSet *series_set_create(SeriesFilter filter);
extern bool series_set_wants(const SeriesSet *set, Span name);
extern Series *series_set_enter(SeriesSet *set, Span key);
extern void series_add(SeriesSet *set, Series *series, TimedValue sample);
extern List *series_set_settle(SeriesSet *set);
extern Jsonb *series_labels(const Series *series);

static inline const char *
series_name(const Series *series)
{
	return series->key.data;
}

#endif
