/*
 * usage.c
 *	  Adds up sandboxes' samples by bucket of time.
 *
 * Hours come in time order, as slices of samples that each lie in one bucket, and in
 * spells of the sandbox's life that are alike.  What lies between two slices is filled in
 * here.  The slices are the same whether they come from stored summaries or from rows, so
 * packing changes no bit of an answer.
 */
#include "postgres.h"

#include <math.h>

#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "base/id_table.h"
#include "base/versions.h"
#include "formats/text/timestamp.h"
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
	Life *life;
	Totals totals;
	int64 last_bucket_with_samples;
	Spell cover; /* that has yet to be handed over */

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
};

static TimestampTz
bucket_end(const UsageQuery *query, TimestampTz ts)
{
	return query->origin + (steps_from(query->origin, ts, query->step) + 1) * query->step;
}

static TimestampTz
slice_limit(void *arg, TimestampTz ts)
{
	const Track *track = arg;
	const UsageQuery *query = track->query;

	if (ts < query->since)
		return query->since;
	if (ts >= query->until)
		return DT_NOEND;
	return Min(Min(bucket_end(query, ts), query->until), life_at(track->life, ts)->alike_until);
}

static void
hand_over(Track *track)
{
	if (track->totals.sandbox != NULL && track->query->take != NULL)
		track->query->take(track->query->arg, &track->totals);
}

static Totals *
totals_at(Track *track, TimestampTz ts, const Spell *spell)
{
	int64 bucket = steps_from(track->query->origin, ts, track->query->step);

	if (track->totals.sandbox == NULL || track->totals.bucket != bucket ||
		track->totals.spell->alike_until != spell->alike_until)
	{
		hand_over(track);
		track->totals = (Totals){
			.sandbox = track->sandbox, .life = track->life, .spell = spell, .bucket = bucket};
	}
	return &track->totals;
}

static void
hand_over_cover(const Track *track)
{
	if (track->cover.start < track->cover.end)
		track->query->take_cover(track->query->arg, track->sandbox, &track->cover);
}

static void
note_cover(Track *track, const Spell *spell, TimestampTz from, int64 length)
{
	if (track->query->take_cover == NULL || spell->state != STATE_SAMPLED)
		return;
	if (track->cover.end != from || track->cover.alike_until != spell->alike_until)
	{
		hand_over_cover(track);
		track->cover = *spell;
		track->cover.start = from;
	}
	track->cover.end = from + length;
}

/* Count the time that the latest sample covers, given when the next one is. */
static void
cover_until(Track *track, TimestampTz next)
{
	const UsageQuery *query = track->query;
	TimestampTz from = Max(track->latest_ts, query->since);
	TimestampTz end = Min(Min(next, track->latest_ts + MAX_COVER), query->until);

	for (int64 cover; track->has_latest && from < end; from += cover)
	{
		const Spell *spell = life_at(track->life, from);
		Totals *totals;

		CHECK_FOR_INTERRUPTS();
		cover = Min(slice_limit(track, from), end) - from;
		if (!spell_is_measured(spell))
			continue;

		totals = totals_at(track, from, spell);
		totals->covered += cover;
		for (int i = 0; i < GAUGE_COUNT; i++)
		{
			totals->gauges[i].integral += track->value[i] * (double) cover;
			totals->is_measured[i] |= track->has_value[i];
		}
		note_cover(track, spell, from, cover);
	}
}

/* Only a sealed slice can reach into other spells.  It is then shared out by time. */
static void
count_gauges(Track *track, const Summary *slice)
{
	int64 span = slice->last_ts - slice->first_ts;
	TimestampTz from = slice->first_ts;

	do
	{
		const Spell *spell = life_at(track->life, from);
		int64 length = Min(spell->alike_until, slice->last_ts) - from;
		double share = length == span ? 1 : (double) length / (double) span;
		int64 covered = (int64) rint((double) slice->covered * share);

		if (spell_is_measured(spell))
		{
			Totals *totals = totals_at(track, slice->first_ts, spell);

			totals->covered += covered;
			for (int i = 0; i < GAUGE_COUNT; i++)
			{
				Gauge part = slice->gauges[i];

				part.integral *= share;
				gauge_add(&totals->gauges[i], &part);
				totals->is_measured[i] |= part.count > 0;
			}
			note_cover(track, spell, from, covered);
		}
		from += length;
	} while (from < slice->last_ts);
}

static void
count_slice(Track *track, const Summary *slice)
{
	Totals *totals = totals_at(track, slice->first_ts, life_at(track->life, slice->first_ts));

	totals->samples += slice->count;
	totals->is_first_with_samples |= totals->bucket != track->last_bucket_with_samples;
	track->last_bucket_with_samples = totals->bucket;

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
	count_gauges(track, slice);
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
		hand_over_cover(track);
		pfree(track->life);
		pfree(track->sandbox);
		hash_search(tracks, track->id, HASH_REMOVE, NULL);
	}
}

/* The range must lie within the years 1 to 9999. */
Usage *
usage_begin(const UsageQuery *query)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel usage", ALLOCSET_DEFAULT_SIZES);
	Usage *usage = MemoryContextAlloc(memory, sizeof(Usage));

	*usage = (Usage){query, memory, id_table_create("crabtel tracks", sizeof(Track), memory),
					 DT_NOBEGIN};
	return usage;
}

/* Samples from before the range may reach into it. */
TimestampTz
usage_first_hour(const UsageQuery *query)
{
	return hour_of(query->since - (query->wants_counters ? MAX_COUNTER_GAP : MAX_COVER));
}

static Spell untold_spell = {DT_NOBEGIN,	DT_NOEND, DT_NOEND,
							 STATE_SAMPLED, true,	  {{"", 0}, {"", 0}, -1, -1}};
static const Life untold_life = {.spells = &untold_spell, .spell_count = 1};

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
		const UsageQuery *query = usage->query;
		MemoryContext caller = MemoryContextSwitchTo(usage->memory);

		track->query = query;
		track->sandbox = memcpy(palloc(VARSIZE_ANY(sandbox)), sandbox, VARSIZE_ANY(sandbox));
		track->life = query->find_life ? query->find_life(query->finder_arg, sandbox)
									   : life_copy_spells(&untold_life);
		track->last_bucket_with_samples = PG_INT64_MIN;
		MemoryContextSwitchTo(caller);
	}
	return track;
}

static bool
ends_slices_at_gaps(const Track *track, TimestampTz ts)
{
	return track->query->take_cover != NULL && life_at(track->life, ts)->state == STATE_SAMPLED;
}

/* Would a slice be cut further, if its samples were here? */
bool
usage_needs_cuts(Usage *usage, const text *sandbox, const Summary *slice)
{
	Track *track = find_track(usage, sandbox, usage->hour);

	return slice->last_ts >= slice_limit(track, slice->first_ts) ||
		   (summary_has_gap(slice) && ends_slices_at_gaps(track, slice->first_ts));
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
	Usage *usage = usage_begin(query);
	MemoryContext scratch =
		AllocSetContextCreate(usage->memory, "crabtel window", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(usage->memory);
	WindowScan *scan = windows_open(GetActiveSnapshot());
	Window window;

	windows_seek(scan, (WindowFilter){query->workspace, query->sandbox, usage_first_hour(query),
									  hour_of(query->until - 1)});
	for (MemoryContextSwitchTo(scratch); windows_next(scan, &window); MemoryContextReset(scratch))
	{
		Track *track = find_track(usage, window.sandbox, window.hour);
		SliceReader reader = {slice_limit, take_slice, track, query->wants_counters,
							  ends_slices_at_gaps(track, window.hour)};
		const char *problem = window_slices(scan, &window, &reader);

		if (problem != NULL)
			window_report_damage(ERROR, &window, problem);
	}

	windows_close(scan);
	MemoryContextSwitchTo(caller);
	usage_end(usage);
}
