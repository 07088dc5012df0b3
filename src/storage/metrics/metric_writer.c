/*
 * metric_writer.c
 *	  The one way into sandbox_metrics, for INSERT, COPY and ingest alike.
 *
 * Rows gather in bounded memory, by sandbox.  A closed hour that has no block yet
 * is then packed at once, so a bulk load leaves rollup() nothing to rewrite.
 * Everything else becomes a hot chunk.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "catalog/namespace.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "pg/access.h"
#include "pg/query.h"
#include "storage/common/dirty_ranges.h"
#include "storage/common/retention.h"
#include "storage/metrics/chunks.h"
#include "storage/metrics/metric_writer.h"

/* Half of this holds an hour of 1,000 sandboxes at 10 s; in all it is about 50 MB. */
#define MAX_GATHERED_POINTS 750000
#define MAX_GATHERED_SERIES 20000

typedef struct SeriesKey
{
	const text *workspace;
	const text *sandbox;
} SeriesKey;

typedef struct SandboxPoints
{
	SeriesKey key;
	const text *agent;
	Points points;
	int written; /* of those, by the spill under way */
} SandboxPoints;

/* What a series has of one hour. */
typedef struct PendingChunk
{
	Window window;
	const Point *points;
	int count;
} PendingChunk;

typedef struct SeriesEntry
{
	SeriesKey key;
	SandboxPoints *series;
	char status;
} SeriesEntry;

static inline uint32
hash_id(const text *id)
{
	return hash_bytes((const unsigned char *) VARDATA_ANY(id), (int) VARSIZE_ANY_EXHDR(id));
}

#define SH_PREFIX series_table
#define SH_ELEMENT_TYPE SeriesEntry
#define SH_KEY_TYPE SeriesKey
#define SH_KEY key
#define SH_HASH_KEY(table, key) hash_combine(hash_id((key).workspace), hash_id((key).sandbox))
#define SH_EQUAL(table, a, b)                                                                      \
	(compare_ids((a).sandbox, (b).sandbox) == 0 && compare_ids((a).workspace, (b).workspace) == 0)
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

struct MetricWriter
{
	WorkspaceCheck check;
	void *check_arg;
	Retention *retention;
	int64 past_retention;

	MemoryContext gathered; /* holds the rest */
	series_table_hash *table;
	List *series;
	int noted_series; /* this many of them are known to be in "sandboxes" */
	int point_count;
};

/* What one round of writing works with. */
typedef struct Spill
{
	ChunkWriter chunks;
	SnapshotData uncommitted_too;
	WindowScan *existing;
	TimestampTz stored_at;
} Spill;

static void
forget_gathered(MetricWriter *writer)
{
	MemoryContextReset(writer->gathered);
	writer->table = series_table_create(writer->gathered, 16, NULL);
	writer->series = NIL;
	writer->noted_series = 0;
	writer->point_count = 0;
}

MetricWriter *
metric_writer_open(WorkspaceCheck check, void *arg)
{
	MetricWriter *writer = palloc0(sizeof(MetricWriter));

	writer->check = check;
	writer->check_arg = arg;
	writer->retention = retention_read(sandbox_metrics.name);
	writer->gathered =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel metrics", ALLOCSET_DEFAULT_SIZES);
	forget_gathered(writer);
	return writer;
}

static const char *
check_key(MetricWriter *writer, SeriesKey key)
{
	size_t length = VARSIZE_ANY_EXHDR(key.sandbox);

	if (length == 0 || length >= sizeof(Id))
		return "\"sandbox_id\" does not have 1 to 255 bytes";
	return writer->check(writer->check_arg, text_to_cstring(key.workspace));
}

static SandboxPoints *
start_series(MetricWriter *writer, SeriesKey key)
{
	SandboxPoints *series = palloc0(sizeof(SandboxPoints));
	bool found;

	series->key.workspace = DatumGetTextPCopy(PointerGetDatum(key.workspace));
	series->key.sandbox = DatumGetTextPCopy(PointerGetDatum(key.sandbox));
	writer->series = lappend(writer->series, series);
	series_table_insert(writer->table, series->key, &found)->series = series;
	return series;
}

/*
 * Take the METRIC_FIELD_COUNT fields of a row, which has a workspace.  Returns why
 * it is refused, or NULL.  This only fills memory, and taking a row twice does no harm.
 */
const char *
metric_writer_add(MetricWriter *writer, const Datum *values, const bool *nulls)
{
	Point point;
	const char *problem = point_from_row(values, nulls, &point);
	SeriesKey key;
	SeriesEntry *entry;
	SandboxPoints *series;
	MemoryContext caller;

	if (problem != NULL || nulls[METRIC_SANDBOX])
		return problem ? problem : "\"sandbox_id\" is missing";

	key = (SeriesKey){DatumGetTextPP(values[METRIC_WORKSPACE]),
					  DatumGetTextPP(values[METRIC_SANDBOX])};
	entry = series_table_lookup(writer->table, key);
	if (entry == NULL && (problem = check_key(writer, key)) != NULL)
		return problem;

	caller = MemoryContextSwitchTo(writer->gathered);
	series = entry ? entry->series : start_series(writer, key);
	if (series->agent == NULL && !nulls[METRIC_AGENT])
		series->agent = DatumGetTextPCopy(values[METRIC_AGENT]);
	*points_extend(&series->points, 1) = point;
	writer->point_count++;

	/* Many series take turns, so the next point's place would be a cache miss. */
	__builtin_prefetch(&series->points.items[series->points.count] + 1, 1);
	MemoryContextSwitchTo(caller);
	return NULL;
}

/* Samples are still taken between a restart with this library and the update from 1.0. */
static bool
has_ledgers(void)
{
	return OidIsValid(
		get_relname_relid("sandbox_ledgers", get_namespace_oid("crabtel_private", false)));
}

static void
note_new_sandboxes(MetricWriter *writer)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.note_sandboxes($1, $2, $3, $4)"};
	static KeptQuery before_update = {.sql = "SELECT crabtel_private.note_sandboxes($1, $2, $3)"};
	ArrayBuildState *workspaces = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ArrayBuildState *sandboxes = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ArrayBuildState *agents = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ArrayBuildState *times = initArrayResult(TIMESTAMPTZOID, CurrentMemoryContext, false);
	ListCell *cell;
	Caller caller;

	if (writer->noted_series == list_length(writer->series))
		return;

	for_each_from(cell, writer->series, writer->noted_series)
	{
		const SandboxPoints *series = lfirst(cell);
		TimestampTz first = DT_NOEND;

		for (int i = 0; i < series->points.count; i++)
			first = Min(first, series->points.items[i].ts);
		array_append_value(times, TimestampTzGetDatum(first));
		array_append_value(workspaces, PointerGetDatum(series->key.workspace));
		array_append_value(sandboxes, PointerGetDatum(series->key.sandbox));
		accumArrayResult(agents, PointerGetDatum(series->agent), series->agent == NULL, TEXTOID,
						 CurrentMemoryContext);
	}
	writer->noted_series = list_length(writer->series);

	caller = begin_as_owner();
	query_run(has_ledgers() ? &query : &before_update, array_argument(workspaces),
			  array_argument(sandboxes), array_argument(agents), array_argument(times));
	end_as_owner(caller);
}

/* Two writers may both find an hour empty.  Readers then merge two packed chunks, as any others. */
static Tier
choose_tier(Spill *spill, const Window *window)
{
	Window existing;

	if (window->hour + USECS_PER_HOUR > spill->stored_at)
		return TIER_HOT;
	windows_seek(spill->existing,
				 (WindowFilter){window->workspace, window->sandbox, window->hour, window->hour});
	return windows_next(spill->existing, &existing) ? TIER_HOT : TIER_PACKED;
}

/* Cut a series into hours, and add those to "pending".  Returns how many points are in them. */
static int
find_chunks(SandboxPoints *series, bool keeps_last_hour, List **pending)
{
	Points *points = &series->points;
	int done = 0;

	points_settle(points);
	while (done < points->count)
	{
		const Point *first = &points->items[done];
		TimestampTz hour = hour_of(first->ts);
		int count = count_before(first, points->count - done, hour + USECS_PER_HOUR);
		PendingChunk *chunk;

		if (keeps_last_hour && done + count == points->count)
			break;
		chunk = palloc(sizeof(PendingChunk));
		*chunk =
			(PendingChunk){{series->key.workspace, series->key.sandbox, hour, NIL}, first, count};
		*pending = lappend(*pending, chunk);
		done += count;
	}
	return done;
}

/* Reports read in this order, and then find several chunks on each page. */
static int
compare_chunks(const ListCell *a, const ListCell *b)
{
	return compare_windows(&((const PendingChunk *) lfirst(a))->window,
						   &((const PendingChunk *) lfirst(b))->window);
}

static void
write_chunks(MetricWriter *writer, Spill *spill, List *pending)
{
	MemoryContext scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel chunk", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(scratch);
	ListCell *cell;

	list_sort(pending, compare_chunks);
	foreach(cell, pending)
	{
		const PendingChunk *chunk = lfirst(cell);
		TimestampTz cutoff = retention_cutoff(writer->retention, chunk->window.workspace);

		CHECK_FOR_INTERRUPTS();
		chunk_add_block(&spill->chunks, choose_tier(spill, &chunk->window), &chunk->window,
						spill->stored_at, chunk->points, chunk->count);
		writer->past_retention += count_before(chunk->points, chunk->count, cutoff);
		MemoryContextReset(scratch);
	}
	MemoryContextSwitchTo(caller);
}

static void
mark_dirty_ranges(const List *pending)
{
	DirtyRanges ranges = {0};
	ListCell *cell;

	foreach(cell, pending)
	{
		const PendingChunk *chunk = lfirst(cell);

		dirty_ranges_add(&ranges, chunk->window.workspace, chunk->points[0].ts,
						 chunk->points[chunk->count - 1].ts);
	}
	dirty_ranges_store(&ranges, sandbox_metrics.name);
}

static void
drop_written_points(MetricWriter *writer)
{
	ListCell *cell;

	writer->point_count = 0;
	foreach(cell, writer->series)
	{
		SandboxPoints *series = lfirst(cell);
		Points *points = &series->points;

		points->count -= series->written;
		memmove(points->items, points->items + series->written, points->count * sizeof(Point));
		writer->point_count += points->count;
	}
}

static void
write_gathered(MetricWriter *writer, bool keeps_last_hours)
{
	MemoryContext memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel spill", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Spill spill = {.chunks = {.memory = memory}};
	List *pending = NIL;
	ListCell *cell;

	note_new_sandboxes(writer);
	InitDirtySnapshot(spill.uncommitted_too);
	spill.existing = windows_open(&spill.uncommitted_too);
	spill.stored_at = next_stored_at();

	foreach(cell, writer->series)
	{
		SandboxPoints *series = lfirst(cell);

		series->written = find_chunks(series, keeps_last_hours, &pending);
	}
	write_chunks(writer, &spill, pending);
	if (are_dirty_ranges_wanted())
		mark_dirty_ranges(pending);
	drop_written_points(writer);

	windows_close(spill.existing);
	chunk_writer_close(&spill.chunks);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);
}

/* Call this between rows, outside any subtransaction that may be rolled back and tried again. */
void
metric_writer_make_room(MetricWriter *writer)
{
	if (writer->point_count < MAX_GATHERED_POINTS &&
		list_length(writer->series) < MAX_GATHERED_SERIES)
		return;

	/* More of each sandbox's latest hour is likely to come. */
	write_gathered(writer, true);
	if (writer->point_count < MAX_GATHERED_POINTS / 2 &&
		list_length(writer->series) < MAX_GATHERED_SERIES &&
		MemoryContextMemAllocated(writer->gathered, false) <
			3 * sizeof(Point) * MAX_GATHERED_POINTS)
		return;

	write_gathered(writer, false);
	forget_gathered(writer);
}

/* Returns how many of the rows are past retention. */
int64
metric_writer_close(MetricWriter *writer)
{
	if (writer->series != NIL)
		write_gathered(writer, false);
	MemoryContextDelete(writer->gathered);
	return writer->past_retention;
}
