/*
 * window.c
 *	  Merges the chunks of one sandbox's hour.
 *
 * The result is the same however the rows were split into chunks, and in
 * whatever order they came.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/builtins.h"

#include "formats/text/timestamp.h"
#include "storage/metrics/window.h"

static int
compare_stored_at(const ListCell *left, const ListCell *right)
{
	const Chunk *a = lfirst(left);
	const Chunk *b = lfirst(right);

	return (a->stored_at > b->stored_at) - (a->stored_at < b->stored_at);
}

static int
compare_first_ts(const ListCell *left, const ListCell *right)
{
	const Summary *a = lfirst(left);
	const Summary *b = lfirst(right);

	return (a->first_ts > b->first_ts) - (a->first_ts < b->first_ts);
}

static const char *
check_span(const Window *window, TimestampTz first, TimestampTz last)
{
	if (timestamp_is_writable(first) && first >= window->hour &&
		last < window->hour + USECS_PER_HOUR)
		return NULL;
	return "it holds times outside its hour";
}

/* An error would last, and would stall shipping and expiry. */
static void
leave_out_surplus(const Window *window, Points *points)
{
	points_settle(points);
	if (points->count <= MAX_POINTS_PER_HOUR)
		return;
	points->count = MAX_POINTS_PER_HOUR;
	ereport(
		WARNING, errcode(ERRCODE_PROGRAM_LIMIT_EXCEEDED),
		errmsg("sandbox \"%s\" in workspace \"%s\" has more than %d samples in the hour from %s",
			   text_to_cstring(window->sandbox), text_to_cstring(window->workspace),
			   MAX_POINTS_PER_HOUR, timestamp_rfc3339(window->hour)),
		errdetail("The later ones are left out."));
}

/* Replace "points" by the window's samples that have not expired, in order. */
const char *
window_points(WindowScan *scan, const Window *window, Points *points)
{
	ListCell *cell;

	points->count = 0;
	list_sort(window->chunks, compare_stored_at);
	foreach(cell, window->chunks)
	{
		const Chunk *chunk = lfirst(cell);
		const char *problem;
		bytea *block;

		CHECK_FOR_INTERRUPTS();
		if (chunk->tier == TIER_SEALED)
			continue;

		block = windows_fetch_block(scan, chunk);
		problem = block ? block_unpack(block, METRIC_SHAPE, points) : "it is missing";
		if (problem != NULL)
			return problem;
		pfree(block);

		if (points->count > MAX_POINTS_PER_HOUR)
			leave_out_surplus(window, points);
	}

	points_settle(points);
	if (points->count == 0)
		return NULL;
	return check_span(window, points->items[0].ts, points->items[points->count - 1].ts);
}

static const char *
read_summary(const Window *window, const Chunk *chunk, bool wants_counters, Summary *summary)
{
	const char *problem = chunk->summary ? summary_unpack(chunk->summary, wants_counters, summary)
										 : "its summary is missing";

	return problem ? problem : check_span(window, summary->first_ts, summary->last_ts);
}

static const char *
read_sealed(const Window *window, List **summaries)
{
	ListCell *cell;

	foreach(cell, window->chunks)
	{
		const Chunk *chunk = lfirst(cell);
		const char *problem;

		if (chunk->tier != TIER_SEALED)
			continue;
		*summaries = lappend(*summaries, palloc(sizeof(Summary)));
		problem = read_summary(window, chunk, true, llast(*summaries));
		if (problem != NULL)
			return problem;
	}
	list_sort(*summaries, compare_first_ts);
	return NULL;
}

static int
count_until_gap(const Point *points, int count)
{
	int length = 1;

	while (length < count && points[length].ts - points[length - 1].ts <= MAX_COVER)
		length++;
	return length;
}

static void
take_points(const Point *points, int count, const SliceReader *reader)
{
	while (count > 0)
	{
		int length = count_before(points, count, reader->limit(reader->arg, points->ts));
		Summary slice;

		if (reader->ends_at_gaps)
			length = count_until_gap(points, length);
		summarize(points, length, &slice);
		reader->take(reader->arg, &slice);
		points += length;
		count -= length;
	}
}

/*
 * Summarize a window in slices.  A sealed summary cannot be cut, and cannot tell a
 * repeat from a new row: samples within its span are left out, so that nothing
 * counts twice.  If there is a problem, the reader has been given nothing.
 */
const char *
window_slices_from_rows(WindowScan *scan, const Window *window, const SliceReader *reader)
{
	TimestampTz sealed_until = DT_NOBEGIN;
	const char *problem;
	Points points = {0};
	List *sealed = NIL;
	ListCell *cell;
	int done = 0;

	if ((problem = read_sealed(window, &sealed)) != NULL ||
		(problem = window_points(scan, window, &points)) != NULL)
		return problem;

	foreach(cell, sealed)
	{
		const Summary *summary = lfirst(cell);
		int before = count_before(points.items, points.count, summary->first_ts);

		if (summary->first_ts <= sealed_until)
			continue;
		if (before > done)
			take_points(points.items + done, before - done, reader);
		reader->take(reader->arg, summary);
		sealed_until = summary->last_ts;
		done = count_before(points.items, points.count, sealed_until + 1);
	}
	if (points.count > done)
		take_points(points.items + done, points.count - done, reader);
	return NULL;
}

/* The same, but no block is read if a stored summary will do. */
const char *
window_slices(WindowScan *scan, const Window *window, const SliceReader *reader)
{
	const Chunk *first = linitial(window->chunks);
	const char *problem;
	Summary whole;

	if (list_length(window->chunks) > 1 || first->tier != TIER_PACKED)
		return window_slices_from_rows(scan, window, reader);
	if ((problem = read_summary(window, first, reader->wants_counters, &whole)) != NULL)
		return problem;
	if (whole.last_ts >= reader->limit(reader->arg, whole.first_ts) ||
		summary_is_past_limit(&whole) || (reader->ends_at_gaps && summary_has_gap(&whole)))
		return window_slices_from_rows(scan, window, reader);

	reader->take(reader->arg, &whole);
	return NULL;
}

typedef struct LastSample
{
	TimestampTz before;
	TimestampTz ts;
} LastSample;

static TimestampTz
limit_of_search(void *last, TimestampTz ts)
{
	return ts < ((LastSample *) last)->before ? ((LastSample *) last)->before : DT_NOEND;
}

/* A sealed summary may reach past the bound, and then only its first sample is known. */
static void
note_last_sample(void *arg, const Summary *slice)
{
	LastSample *last = arg;
	TimestampTz ts = slice->last_ts < last->before ? slice->last_ts : slice->first_ts;

	if (ts < last->before)
		last->ts = Max(last->ts, ts);
}

/* The time of a sandbox's latest sample between two times, or else "after". */
TimestampTz
windows_last_sample(WindowScan *scan, const text *workspace, const text *sandbox, TimestampTz after,
					TimestampTz before)
{
	LastSample last = {before, after};
	SliceReader reader = {limit_of_search, note_last_sample, .arg = &last};
	TimestampTz hour = before == DT_NOEND ? before : hour_of(before);

	for (; last.ts == after &&
		   windows_last_hour(scan, (WindowFilter){workspace, sandbox, hour_of(after), hour}, &hour);
		 hour -= USECS_PER_HOUR)
	{
		const char *problem = NULL;
		Window window;

		windows_seek(scan, (WindowFilter){workspace, sandbox, hour, hour});
		if (windows_next(scan, &window))
			problem = window_slices(scan, &window, &reader);
		if (problem != NULL)
			window_report_damage(ERROR, &window, problem);
	}
	return last.ts;
}

void
window_report_damage(int level, const Window *window, const char *problem)
{
	ereport(
		level, errcode(ERRCODE_DATA_CORRUPTED),
		errmsg(
			"could not read a block of sandbox \"%s\" in workspace \"%s\" for the hour from %s: %s",
			text_to_cstring(window->sandbox), text_to_cstring(window->workspace),
			timestamp_rfc3339(window->hour), problem),
		errhint("Restore it from a backup, or have a superuser delete that hour from "
				"crabtel_private.hot_metrics, packed_metrics and sealed_metrics."));
}
