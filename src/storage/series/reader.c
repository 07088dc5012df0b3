/*
 * reader.c
 *	  Reads scraped series, one source's hour at a time.
 *
 * An hour may have any number of blocks and scrapes.  All queries here use the
 * active snapshot, so a reader sees each sample whatever rollup() moves meanwhile.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/checksum.h"
#include "base/id_table.h"
#include "pg/access.h"
#include "storage/series/formats.h"
#include "storage/series/reader.h"

typedef struct KnownLayout
{
	int64 digest;
	Layout layout; /* empty if it has no wanted name */
	const char *problem;
} KnownLayout;

/* An empty array stands for any name. */
static Argument
names_argument(const List *names, bool as_checksums)
{
	ArrayBuildState *array =
		initArrayResult(as_checksums ? INT4OID : TEXTOID, CurrentMemoryContext, false);
	ListCell *cell;

	foreach(cell, names)
	{
		const char *name = lfirst(cell);

		array_append_value(array, as_checksums ? UInt32GetDatum(checksum_of(name, strlen(name)))
											   : text_argument(name).value);
	}
	return array_argument(array);
}

static bytea *
row_bytes(const Row *row, const char *column)
{
	bool is_null;
	Datum value = row_value(row, column, BYTEAOID, &is_null);

	return is_null ? NULL : DatumGetByteaPP(value);
}

static void
note_row(Loaded *loaded, const Row *row, const char *problem)
{
	bool is_null;

	loaded->count += problem == NULL;
	if (problem == NULL && loaded->rows != NULL)
		array_append_value(loaded->rows, row_value(row, "row_id", TIDOID, &is_null));
	if (problem != NULL && loaded->problem == NULL)
		loaded->problem = problem;
}

static bool
has_room(const SeriesSet *set, Size enough_bytes)
{
	return MemoryContextMemAllocated(set->memory, true) < enough_bytes;
}

/*
 * Those of the set's names that are no larger than "max_block_bytes", until the set has
 * "enough_bytes".  Returns false if it got that full.
 */
bool
load_blocks(const SourceHour *key, SeriesSet *set, int64 max_block_bytes, Size enough_bytes,
			Loaded *loaded)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.blocks_of($1, $2, $3, $4, $5)",
							  .is_read_only = true};
	uint64 count =
		query_run(&query, SOURCE_HOUR_ARGUMENTS(key), names_argument(set->filter.names, false),
				  int64_argument(max_block_bytes));

	for (uint64 i = 0; i < count && has_room(set, enough_bytes); i++)
	{
		Row row = query_row(i);

		note_row(loaded, &row,
				 series_block_unpack(row_bytes(&row, "block"), row_text(&row, "name"), set));
	}
	return has_room(set, enough_bytes);
}

static const KnownLayout *
find_layout(HTAB *known, const SourceHour *key, int64 digest, SeriesSet *set)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.layout_of($1, $2, $3, $4, $5)",
							  .is_read_only = true};
	bool found;
	KnownLayout *entry = hash_search(known, &digest, HASH_ENTER, &found);
	Row row;

	if (found)
		return entry;
	*entry = (KnownLayout){.digest = digest, .problem = "its layout is missing"};
	if (query_run(&query, SOURCE_HOUR_ARGUMENTS(key), int64_argument(digest),
				  names_argument(set->filter.names, true)) == 0)
		return entry;

	row = query_row(0);
	entry->problem = row_bool(&row, "is_wanted")
						 ? layout_unpack(row_bytes(&row, "series"), set, &entry->layout)
						 : NULL;
	return entry;
}

/* Oldest first, until the set has "enough_bytes".  Returns false if that left some out. */
bool
load_scrapes(const SourceHour *key, SeriesSet *set, Size enough_bytes, Loaded *loaded)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.scrapes_of($1, $2, $3, $4, $5)",
							  .is_read_only = true};
	HTAB *layouts =
		number_table_create("crabtel layouts", sizeof(KnownLayout), CurrentMemoryContext);
	uint64 count = query_run(&query, SOURCE_HOUR_ARGUMENTS(key), time_argument(set->filter.from),
							 time_argument(set->filter.through));
	SPITupleTable *scrapes = query_keep_rows();
	uint64 done;

	for (done = 0; done < count && has_room(set, enough_bytes); done++)
	{
		Row row = row_from_tuple(scrapes->vals[done], scrapes->tupdesc);
		const KnownLayout *known = find_layout(layouts, key, row_int64(&row, "digest"), set);
		const char *problem = known->problem;

		CHECK_FOR_INTERRUPTS();
		if (problem == NULL && known->layout.count > 0)
			problem = scrape_unpack(row_bytes(&row, "samples"), &known->layout, set);
		if (problem != NULL || known->layout.count > 0)
			note_row(loaded, &row, problem);
	}
	SPI_freetuptable(scrapes);
	return done == count;
}

void
report_series_damage(int level, const SourceHour *key, const char *problem)
{
	ereport(
		level, errcode(ERRCODE_DATA_CORRUPTED),
		errmsg(
			"scraped samples of source \"%s\" in workspace \"%s\" are damaged in the hour from %s",
			key->source, key->workspace, timestamptz_to_str(key->hour)),
		errdetail("A stored row cannot be read: %s.", problem));
}

SourceHour
source_hour_from(const Row *row)
{
	return (SourceHour){row_text(row, "workspace_id"), row_text(row, "source"),
						row_time(row, "hour")};
}

/* The SourceHours that may have samples for the filter, and that the user may read, in order. */
List *
series_hours(const SeriesFilter *filter)
{
	static KeptQuery query = {
		.sql = "SELECT * FROM crabtel_private.series_hours($1, $2, $3, $4, $5, $6)",
		.is_read_only = true};
	MemoryContext memory = CurrentMemoryContext;
	Caller caller = begin_as_owner();
	uint64 count =
		query_run(&query, text_argument(filter->workspace), text_argument(filter->source),
				  names_argument(filter->names, false), names_argument(filter->names, true),
				  time_argument(filter->from), time_argument(filter->through));
	const char *checked = "";
	bool may_read = false;
	List *hours = NIL;

	MemoryContextSwitchTo(memory);
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		SourceHour key = source_hour_from(&row);

		if (strcmp(key.workspace, checked) != 0)
			may_read = role_may_use_workspace(caller.role, checked = key.workspace);
		if (may_read)
			hours = lappend(hours, memcpy(palloc(sizeof(key)), &key, sizeof(key)));
	}
	end_as_owner(caller);
	return hours;
}

/* Add one of those hours to a set.  Returns how many stored rows that took. */
int
series_load(const SourceHour *key, SeriesSet *set)
{
	Caller caller = begin_as_owner();
	Loaded loaded = {0};

	load_blocks(key, set, PG_INT64_MAX, SIZE_MAX, &loaded);
	load_scrapes(key, set, SIZE_MAX, &loaded);
	if (loaded.problem != NULL)
		report_series_damage(ERROR, key, loaded.problem);
	end_as_owner(caller);
	return loaded.count;
}
