/*
 * set.c
 *	  Scraped series in memory, each with its samples.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "base/id_table.h"
#include "base/jsonb_build.h"
#include "storage/codec/points.h"
#include "storage/series/set.h"

#define FIRST_CAPACITY 4
#define MAX_SET_BYTES ((Size) 1024 * 1024 * 1024)

static uint32
hash_key(const void *key, Size unused)
{
	return hash_bytes((const unsigned char *) ((const Span *) key)->data,
					  (int) ((const Span *) key)->length);
}

static int
compare_keys(const void *a, const void *b, Size unused)
{
	return span_compare(*(const Span *) a, *(const Span *) b);
}

/* Delete its memory context to be rid of it. */
SeriesSet *
series_set_create(SeriesFilter filter)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel series", ALLOCSET_DEFAULT_SIZES);
	HASHCTL control = {.keysize = sizeof(Span),
					   .entrysize = sizeof(Series),
					   .hash = hash_key,
					   .match = compare_keys,
					   .hcxt = memory};
	SeriesSet *set = MemoryContextAlloc(memory, sizeof(SeriesSet));

	*set = (SeriesSet){memory, filter,
					   hash_create("crabtel series", 16, &control,
								   HASH_ELEM | HASH_FUNCTION | HASH_COMPARE | HASH_CONTEXT)};
	return set;
}

bool
series_set_wants(const SeriesSet *set, Span name)
{
	ListCell *cell;

	foreach(cell, set->filter.names)
	{
		if (span_is(name, lfirst(cell)))
			return true;
	}
	return set->filter.names == NIL;
}

static void *
allocate(const SeriesSet *set, Size size)
{
	if (MemoryContextMemAllocated(set->memory, false) + size >= MAX_SET_BYTES)
		ereport(ERROR, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
				errmsg("the samples that this needs of one source take more than 1 GB"),
				errhint("Ask for a shorter range, or for fewer metrics."));
	return MemoryContextAlloc(set->memory, size);
}

Series *
series_set_enter(SeriesSet *set, Span key)
{
	Series *series = hash_search(set->table, &key, HASH_FIND, NULL);

	if (series == NULL)
	{
		key.data = memcpy(allocate(set, key.length), key.data, key.length);
		series = hash_search(set->table, &key, HASH_ENTER, NULL);
		*series = (Series){.key = key};
	}
	return series;
}

/* A sample outside the filter's range is left out. */
void
series_add(SeriesSet *set, Series *series, TimedValue sample)
{
	if (sample.ts < set->filter.from || sample.ts > set->filter.through)
		return;

	if (series->count == series->capacity)
	{
		TimedValue *smaller = series->samples;

		series->capacity = Max(2 * series->capacity, FIRST_CAPACITY);
		series->samples = allocate(set, series->capacity * sizeof(TimedValue));
		if (smaller != NULL)
		{
			memcpy(series->samples, smaller, series->count * sizeof(TimedValue));
			pfree(smaller);
		}
	}
	series->samples[series->count++] = sample;
}

static bool
is_in_order(const Series *series)
{
	int ordered = 1;

	while (ordered < series->count && series->samples[ordered - 1].ts < series->samples[ordered].ts)
		ordered++;
	return ordered == series->count;
}

static void
put_in_order(Series *series)
{
	Points points = {0};

	points_extend(&points, series->count);
	for (int i = 0; i < series->count; i++)
		points.items[i] =
			(Point){.ts = series->samples[i].ts, .values[0].real = series->samples[i].value};
	points_settle(&points);

	series->count = points.count;
	for (int i = 0; i < points.count; i++)
		series->samples[i] = (TimedValue){points.items[i].ts, points.items[i].values[0].real};
	pfree(points.items);
}

static int
compare_series(const ListCell *a, const ListCell *b)
{
	return compare_keys(lfirst(a), lfirst(b), 0);
}

/*
 * The series that have samples, by name and labels.  Of two at one instant, the
 * first added stays.
 */
List *
series_set_settle(SeriesSet *set)
{
	MemoryContext caller = MemoryContextSwitchTo(set->memory);
	List *all = id_table_entries(set->table);
	List *settled = NIL;
	ListCell *cell;

	foreach(cell, all)
	{
		Series *series = lfirst(cell);

		CHECK_FOR_INTERRUPTS();
		if (series->count > 1 && !is_in_order(series))
			put_in_order(series);
		if (series->count > 0)
			settled = lappend(settled, series);
	}
	list_sort(settled, compare_series);
	MemoryContextSwitchTo(caller);
	return settled;
}

static const char *
next_string(const char **next)
{
	const char *string = *next;
	int length = (int) strlen(string);

	*next += length + 1;
	return pg_any_to_server(string, length, PG_UTF8);
}

Jsonb *
series_labels(const Series *series)
{
	const char *end = series->key.data + series->key.length;
	const char *next = series->key.data + strlen(series_name(series)) + 1;
	JsonbParseState *state = NULL;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	while (next < end)
	{
		const char *name = next_string(&next);

		jsonb_push_pair(&state, name, jsonb_string(next < end ? next_string(&next) : ""));
	}
	return JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL));
}
