/*
 * packer.c
 *	  Turns the scrapes of a closed hour into a block for each metric.
 *
 * Only the rows that were read are deleted, so a scrape that commits meanwhile waits
 * for next time.  The caller keeps any other packer away.
 */
#include "postgres.h"

#include "access/xact.h"
#include "utils/memutils.h"
#include "utils/snapmgr.h"

#include "storage/series/formats.h"
#include "storage/series/packer.h"

#define STEP_BYTES ((Size) 32 * 1024 * 1024)

/* Late samples join a block up to this size, so that they do not each leave one of their own. */
#define MAX_MERGED_BYTES 8192

static List *
distinct_names(const List *series)
{
	List *names = NIL;
	ListCell *cell;

	foreach(cell, series)
	{
		const char *name = series_name(lfirst(cell));

		if (names == NIL || strcmp(llast(names), name) != 0)
			names = lappend(names, pstrdup(name));
	}
	return names;
}

static void
add_later_samples(SeriesSet *set, const List *later)
{
	ListCell *cell;

	foreach(cell, later)
	{
		const Series *from = lfirst(cell);
		Series *to = series_set_enter(set, from->key);

		for (int i = 0; i < from->count; i++)
			series_add(set, to, from->samples[i]);
	}
}

static void
replace_rows(const SourceHour *key, const List *series, const Loaded *scrapes, const Loaded *merged)
{
	static KeptQuery query = {
		.sql = "SELECT crabtel_private.replace_scrapes($1, $2, $3, $4, $5, $6, $7)"};
	ArrayBuildState *names = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ArrayBuildState *blocks = initArrayResult(BYTEAOID, CurrentMemoryContext, false);
	List *metric = NIL;

	for (int i = 0; i < list_length(series); i++)
	{
		const char *name = series_name(list_nth(series, i));

		metric = lappend(metric, list_nth(series, i));
		if (i + 1 < list_length(series) && strcmp(series_name(list_nth(series, i + 1)), name) == 0)
			continue;
		array_append_value(names, text_argument(name).value);
		array_append_value(blocks, PointerGetDatum(series_block_pack(metric)));
		metric = NIL;
	}
	query_run(&query, SOURCE_HOUR_ARGUMENTS(key), array_argument(scrapes->rows),
			  array_argument(merged->rows), array_argument(names), array_argument(blocks));
}

/*
 * Does a bounded step.  Returns true if the hour needs another.  Damaged rows are
 * left as they are.
 */
bool
pack_scrapes(const SourceHour *key, bool *is_damaged)
{
	SeriesFilter all = {.from = DT_NOBEGIN, .through = DT_NOEND};
	SeriesSet *set = series_set_create(all);
	MemoryContext memory = set->memory;
	MemoryContext caller = MemoryContextSwitchTo(memory);
	Loaded scrapes = {.rows = initArrayResult(TIDOID, memory, false)};
	Loaded merged = {.rows = initArrayResult(TIDOID, memory, false)};
	bool is_whole;

	CommandCounterIncrement();
	PushActiveSnapshot(GetTransactionSnapshot());
	is_whole = load_scrapes(key, set, STEP_BYTES, &scrapes);
	if (scrapes.count > 0)
	{
		List *series = series_set_settle(set);

		all.names = distinct_names(series);
		set = series_set_create(all);

		/* Steady series pack so well that small blocks can hold any number of samples. */
		if (!load_blocks(key, set, MAX_MERGED_BYTES, STEP_BYTES, &merged))
			merged.rows = initArrayResult(TIDOID, memory, false);
		else if (merged.count > 0)
		{
			add_later_samples(set, series);
			series = series_set_settle(set);
		}
		replace_rows(key, series, &scrapes, &merged);
	}
	PopActiveSnapshot();

	*is_damaged = scrapes.problem != NULL || merged.problem != NULL;
	if (*is_damaged)
		report_series_damage(WARNING, key, scrapes.problem ? scrapes.problem : merged.problem);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(memory);
	return !is_whole && scrapes.count > 0;
}
