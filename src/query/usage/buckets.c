/*
 * buckets.c
 *	  The usage behind overview(): meters, and how many sandboxes ran, bucket by bucket.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "formats/text/time_range.h"
#include "formats/text/timestamp.h"
#include "query/usage/lives.h"
#include "query/usage/meters.h"
#include "query/usage/output.h"

#define ST_SORT sort_edges
#define ST_ELEMENT_TYPE int64
#define ST_COMPARE(a, b) ((*(a) > *(b)) - (*(a) < *(b)))
#define ST_CHECK_FOR_INTERRUPTS
#define ST_SCOPE static
#define ST_DEFINE
#include "lib/sort_template.h"

typedef struct Bucket
{
	Meters meters;
	int64 sandboxes;
	int64 peak;
} Bucket;

typedef struct Buckets
{
	const UsageQuery *query;
	int64 first;
	int64 count;
	Bucket *items;

	/* Twice the time at which a sandbox stopped; for a start one more, so that it sorts later. */
	int64 *edges;
	Size edge_count;
	Size edge_capacity;
} Buckets;

static int64
place_of(const Buckets *buckets, TimestampTz ts)
{
	return steps_from(buckets->query->origin, ts, buckets->query->step) - buckets->first;
}

static TimestampTz
start_of(const Buckets *buckets, int64 place)
{
	return buckets->query->origin + (buckets->first + place) * buckets->query->step;
}

static void
add_edges(void *arg, const text *sandbox, const Spell *running)
{
	Buckets *buckets = arg;
	TimestampTz since = buckets->query->since;

	if (buckets->edge_count == buckets->edge_capacity)
		buckets->edges =
			repalloc_huge(buckets->edges, (buckets->edge_capacity *= 2) * sizeof(int64));
	buckets->edges[buckets->edge_count++] = 2 * (Max(running->start, since) - since) + 1;
	buckets->edges[buckets->edge_count++] = 2 * (Min(running->end, buckets->query->until) - since);
}

static void
take_life(void *arg, const text *sandbox, const Life *life)
{
	Buckets *buckets = arg;
	const UsageQuery *query = buckets->query;
	int64 counted = -1;

	foreach_spell(spell, life, query->since, query->until)
	{
		TimestampTz from = Max(spell->start, query->since);

		if (spell->state != STATE_RUNNING)
			continue;
		add_edges(buckets, sandbox, spell);
		for (int64 place = place_of(buckets, from); from < Min(spell->end, query->until); place++)
		{
			TimestampTz next = Min(start_of(buckets, place + 1), query->until);

			meters_add_time(&buckets->items[place].meters, spell, spell_overlap(spell, from, next));
			buckets->items[place].sandboxes += place != counted;
			counted = place;
			from = next;
		}
	}
	foreach_moment(moment, life)
	{
		if (moment->ts >= query->since && moment->ts < query->until)
			meters_add_moment(&buckets->items[place_of(buckets, moment->ts)].meters, moment);
	}
}

static bool
runs_within(const Buckets *buckets, const Life *life, int64 place)
{
	foreach_spell(spell, life, Max(start_of(buckets, place), buckets->query->since),
				  Min(start_of(buckets, place + 1), buckets->query->until))
	{
		if (spell->state == STATE_RUNNING)
			return true;
	}
	return false;
}

static void
take_totals(void *arg, const Totals *totals)
{
	Buckets *buckets = arg;
	int64 place = totals->bucket - buckets->first;

	meters_add_totals(&buckets->items[place].meters, totals);
	if (totals->spell->state == STATE_SAMPLED && totals->is_first_with_samples &&
		!runs_within(buckets, totals->life, place))
		buckets->items[place].sandboxes++;
}

static void
find_peaks(Buckets *buckets)
{
	TimestampTz since = buckets->query->since;
	Size next = 0;
	int64 running = 0;

	sort_edges(buckets->edges, buckets->edge_count);
	for (int64 place = 0; place < buckets->count; place++)
	{
		int64 first = 2 * (Max(start_of(buckets, place), since) - since) + 1;
		int64 end = 2 * (start_of(buckets, place + 1) - since);

		for (; next < buckets->edge_count && buckets->edges[next] <= first; next++)
			running += buckets->edges[next] % 2 == 1 ? 1 : -1;
		buckets->items[place].peak = running;
		for (; next < buckets->edge_count && buckets->edges[next] < end; next++)
		{
			running += buckets->edges[next] % 2 == 1 ? 1 : -1;
			buckets->items[place].peak = Max(buckets->items[place].peak, running);
		}
	}
}

/* SQL: a row for each bucket. */
PG_FUNCTION_INFO_V1(crabtel_metered_buckets);
Datum
crabtel_metered_buckets(PG_FUNCTION_ARGS)
{
	Output output = begin_output(fcinfo, 1, true);
	UsageQuery *query = &output.query;
	Buckets buckets = {.query = query,
					   .first = steps_from(query->origin, query->since, query->step)};
	MemoryContext caller = CurrentMemoryContext;
	MemoryContext scratch = AllocSetContextCreate(caller, "crabtel bucket", ALLOCSET_DEFAULT_SIZES);

	if (query->since >= query->until)
		return 0;
	buckets.count = place_of(&buckets, query->until - 1) + 1;
	check_bucket_count(buckets.count);
	buckets.items = palloc0(buckets.count * sizeof(Bucket));
	buckets.edges = palloc((buckets.edge_capacity = 1024) * sizeof(int64));

	query->take = take_totals;
	query->take_cover = add_edges;
	query->arg = &buckets;
	survey_lives(&(Survey){query, PG_GETARG_BOOL(5), true, take_life});
	find_peaks(&buckets);

	MemoryContextSwitchTo(scratch);
	for (int64 place = 0; place < buckets.count; place++)
	{
		CHECK_FOR_INTERRUPTS();
		put_bucket(&output, buckets.first + place);
		put(&output, true, Int64GetDatum(buckets.items[place].sandboxes));
		put(&output, true, Int64GetDatum(buckets.items[place].peak));
		put(&output, true, meters_to_array(&buckets.items[place].meters));
		end_row(&output);
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);
	return 0;
}
