/*
 * usage.c
 *	  Adds up sandboxes' samples by bucket of time.
 *
 * Hours come in time order, as slices of samples that each lie in one bucket.  What
 * lies between two slices is filled in here.  The slices are the same whether they come
 * from stored summaries or from rows, so packing changes no bit of an answer.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/pg_collation.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"

#include "base/id_table.h"
#include "base/versions.h"
#include "pg/query.h"
#include "storage/metrics/usage.h"
#include "storage/metrics/window.h"

/* A counter that was not read for longer starts afresh, so that a report need not look far back. */
#define MAX_COUNTER_GAP USECS_PER_HOUR

/* One sandbox on its way through the range. */
typedef struct Track
{
	Id id;
	const UsageQuery *query;
	text *sandbox;
	double vcpus;
	Totals totals;

	/* The latest sample, whose cover depends on the next one */
	bool has_latest;
	TimestampTz latest_ts;
	bool has_value[GAUGE_COUNT];
	double value[GAUGE_COUNT];
	bool has_reading[COUNTER_COUNT];
	Reading reading[COUNTER_COUNT];
} Track;

struct Usage
{
	const UsageQuery *query;
	MemoryContext memory;
	HTAB *tracks;
	TimestampTz hour;
	VcpuFinder find_vcpus;
	void *finder_arg;
};

static TimestampTz
bucket_end(const UsageQuery *query, TimestampTz ts)
{
	return query->origin + (steps_from(query->origin, ts, query->step) + 1) * query->step;
}

static TimestampTz
slice_limit(void *track, TimestampTz ts)
{
	const UsageQuery *query = ((Track *) track)->query;

	if (ts < query->since)
		return query->since;
	return ts < query->until ? Min(bucket_end(query, ts), query->until) : DT_NOEND;
}

static void
hand_over(Track *track)
{
	if (track->totals.sandbox != NULL)
		track->query->take(track->query->arg, &track->totals);
}

static Totals *
totals_at(Track *track, TimestampTz ts)
{
	int64 bucket = steps_from(track->query->origin, ts, track->query->step);

	if (track->totals.sandbox == NULL || track->totals.bucket != bucket)
	{
		hand_over(track);
		track->totals =
			(Totals){.sandbox = track->sandbox, .vcpus = track->vcpus, .bucket = bucket};
	}
	return &track->totals;
}

/* Count the time that the latest sample covers, given when the next one is. */
static void
cover_until(Track *track, TimestampTz next)
{
	const UsageQuery *query = track->query;
	TimestampTz from = Max(track->latest_ts, query->since);
	TimestampTz end = Min(Min(next, track->latest_ts + MAX_COVER), query->until);

	while (track->has_latest && from < end)
	{
		Totals *totals = totals_at(track, from);
		int64 cover = Min(bucket_end(query, from), end) - from;

		CHECK_FOR_INTERRUPTS();
		totals->covered += cover;
		for (int i = 0; i < GAUGE_COUNT; i++)
		{
			totals->gauges[i].integral += track->value[i] * (double) cover;
			totals->is_measured[i] |= track->has_value[i];
		}
		from += cover;
	}
}

static void
count_slice(Track *track, const Summary *slice)
{
	Totals *totals = totals_at(track, slice->first_ts);

	totals->samples += slice->count;
	totals->covered += slice->covered;
	for (int i = 0; i < GAUGE_COUNT; i++)
	{
		gauge_add(&totals->gauges[i], &slice->gauges[i]);
		totals->is_measured[i] |= slice->gauges[i].count > 0;
	}

	for (int i = 0; i < COUNTER_COUNT; i++)
	{
		const Counter *counter = &slice->counters[i];
		Reading from = counter->first;

		if (!counter->is_known)
			continue;
		if (track->has_reading[i] && from.ts - track->reading[i].ts <= MAX_COUNTER_GAP)
			from = track->reading[i];
		totals->increase[i] += counter_increase(from, counter->first) + counter->increase;
		totals->elapsed[i] += counter->last.ts - from.ts;
	}
}

static void
take_slice(void *arg, const Summary *slice)
{
	Track *track = arg;
	Summary without_cpu;

	if (slice->first_ts >= track->query->until)
		return;

	/* Its rows have expired or are in the warehouse, so the sound ones cannot be told apart. */
	if (summary_is_past_limit(slice))
	{
		without_cpu = *slice;
		summary_forget_cpu(&without_cpu);
		slice = &without_cpu;
	}

	cover_until(track, slice->first_ts);
	if (slice->first_ts >= track->query->since)
		count_slice(track, slice);

	track->has_latest = true;
	track->latest_ts = slice->last_ts;
	memcpy(track->has_value, slice->has_last, sizeof(track->has_value));
	memcpy(track->value, slice->last, sizeof(track->value));
	for (int i = 0; i < COUNTER_COUNT; i++)
	{
		track->has_reading[i] |= slice->counters[i].is_known;
		if (slice->counters[i].is_known)
			track->reading[i] = slice->counters[i].last;
	}
}

/* Where the sizes of a workspace's sandboxes are. */
typedef struct Sizes
{
	Relation sandboxes;
	const text *workspace;
} Sizes;

static double
read_vcpus(void *sizes, const text *sandbox)
{
	Relation sandboxes = ((Sizes *) sizes)->sandboxes;
	TupleDesc row_type = RelationGetDescr(sandboxes);
	ScanKeyData keys[2];
	SysScanDesc scan;
	HeapTuple tuple;
	bool is_null = true;
	Datum vcpus = 0;

	ScanKeyInit(&keys[0], column_index(row_type, "workspace_id", TEXTOID) + 1,
				BTEqualStrategyNumber, F_TEXTEQ, PointerGetDatum(((Sizes *) sizes)->workspace));
	ScanKeyInit(&keys[1], column_index(row_type, "id", TEXTOID) + 1, BTEqualStrategyNumber,
				F_TEXTEQ, PointerGetDatum(sandbox));
	keys[0].sk_collation = keys[1].sk_collation = DEFAULT_COLLATION_OID;

	scan = systable_beginscan(sandboxes, primary_key_of(sandboxes), true, GetActiveSnapshot(), 2,
							  keys);
	if (HeapTupleIsValid(tuple = systable_getnext(scan)))
		vcpus =
			heap_getattr(tuple, column_index(row_type, "vcpus", FLOAT8OID) + 1, row_type, &is_null);
	systable_endscan(scan);
	return is_null ? -1 : DatumGetFloat8(vcpus);
}

/* Let go of the sandboxes to which nothing from "now" on can connect, so that memory stays flat. */
static void
end_tracks(HTAB *tracks, TimestampTz now)
{
	HASH_SEQ_STATUS scan;
	Track *track;

	hash_seq_init(&scan, tracks);
	while ((track = hash_seq_search(&scan)) != NULL)
	{
		if (track->latest_ts + MAX_COUNTER_GAP >= now ||
			bucket_end(track->query, track->latest_ts + MAX_COVER) > now)
			continue;
		cover_until(track, DT_NOEND);
		hand_over(track);
		pfree(track->sandbox);
		hash_search(tracks, track->id, HASH_REMOVE, NULL);
	}
}

/* The range must lie within the years 1 to 9999. */
Usage *
usage_begin(const UsageQuery *query, VcpuFinder find_vcpus, void *finder_arg)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel usage", ALLOCSET_DEFAULT_SIZES);
	Usage *usage = MemoryContextAlloc(memory, sizeof(Usage));

	*usage =
		(Usage){query,		memory,		id_table_create("crabtel tracks", sizeof(Track), memory),
				DT_NOBEGIN, find_vcpus, finder_arg};
	return usage;
}

/* Samples from before the range may reach into it. */
TimestampTz
usage_first_hour(const UsageQuery *query)
{
	return hour_of(query->since - (query->wants_counters ? MAX_COUNTER_GAP : MAX_COVER));
}

static Track *
find_track(Usage *usage, const text *sandbox, TimestampTz hour)
{
	Track *track;
	bool found;

	if (hour != usage->hour)
		end_tracks(usage->tracks, usage->hour = hour);

	track = id_table_enter(usage->tracks, text_to_cstring(sandbox), sizeof(Track), &found);
	if (!found)
	{
		track->query = usage->query;
		track->sandbox = memcpy(MemoryContextAlloc(usage->memory, VARSIZE_ANY(sandbox)), sandbox,
								VARSIZE_ANY(sandbox));
		track->vcpus =
			usage->query->wants_vcpus ? usage->find_vcpus(usage->finder_arg, sandbox) : -1;
	}
	return track;
}

/* Slices come by hour, and each sandbox's in order.  None crosses an hour's or bucket's edge. */
void
usage_take_slice(Usage *usage, const text *sandbox, const Summary *slice)
{
	take_slice(find_track(usage, sandbox, hour_of(slice->first_ts)), slice);
}

void
usage_end(Usage *usage)
{
	end_tracks(usage->tracks, DT_NOEND);
	MemoryContextDelete(usage->memory);
}

/* From what is stored here. */
void
usage_add_up(const UsageQuery *query)
{
	Sizes sizes = {table_open(public_table("sandboxes"), NoLock), query->workspace};
	Usage *usage = usage_begin(query, read_vcpus, &sizes);
	MemoryContext scratch =
		AllocSetContextCreate(usage->memory, "crabtel window", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(usage->memory);
	WindowScan *scan = windows_open(GetActiveSnapshot());
	Window window;

	windows_seek(scan, (WindowFilter){query->workspace, query->sandbox, usage_first_hour(query),
									  hour_of(query->until - 1)});
	for (MemoryContextSwitchTo(scratch); windows_next(scan, &window); MemoryContextReset(scratch))
	{
		SliceReader reader = {slice_limit, take_slice,
							  find_track(usage, window.sandbox, window.hour),
							  query->wants_counters};
		const char *problem = window_slices(scan, &window, &reader);

		if (problem != NULL)
			window_report_damage(ERROR, &window, problem);
	}

	windows_close(scan);
	table_close(sizes.sandboxes, NoLock);
	MemoryContextSwitchTo(caller);
	usage_end(usage);
}
