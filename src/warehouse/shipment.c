/*
 * shipment.c
 *	  Some rows of one store, on their way to the warehouse.
 *
 * The backlog says only where unshipped rows may be.  The warehouse is asked which
 * of them it has, and is sent the others.  So a range may be shipped any number of
 * times: after a crash, a lost answer or a restore.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "formats/text/timestamp.h"
#include "pg/query.h"
#include "storage/codec/points.h"
#include "warehouse/shipment.h"
#include "warehouse/text.h"

#define ENOUGH_ROWS 100000
#define ENOUGH_BYTES (32 * 1024 * 1024)
#define METRICS_PAGE_ROWS 50000
#define LOG_PAGE_ROWS 5000 /* of up to 12 kB */
#define MAX_SANDBOXES 10000

/* Each is a condition of up to 1.7 kB in the query for keys, which may have 256 kB. */
#define MAX_PAGES 128

#define MAX_COLUMNS 32

/* Where the rows of a page lie, or those of adjacent pages. */
typedef struct Bounds
{
	const char *workspace;
	TimestampTz first;
	TimestampTz last;
	Span least_sandbox; /* as the warehouse has it */
	Span greatest_sandbox;
} Bounds;

/* A row of the backlog. */
typedef struct Range
{
	int64 id;
	const char *workspace;
	TimestampTz first;
	TimestampTz last;
	TimestampTz after_ts;		 /* for metrics, an hour */
	TimestampTz after_stored_at; /* for metrics, how far "after_sandbox" is, if not done */
	const char *after_sandbox;
	bool is_done;
	Bounds *bounds; /* of the pages of that hour, if the shipment has any */
} Range;

static bool
is_store(const Shipment *shipment, const char *name)
{
	return strcmp(shipment->store, name) == 0;
}

/* These have a row for each sandbox, and not for each time. */
static bool
is_by_sandbox(const Shipment *shipment)
{
	return is_store(shipment, "sandboxes") || is_store(shipment, "sandbox_ledgers");
}

static Span
copy_span(Span span)
{
	return (Span){pnstrdup(span.data, span.length), span.length};
}

static void
widen_page(Bounds *page, TupleDesc type, const Datum *values)
{
	Span sandbox;

	page->first = Min(page->first, DatumGetTimestampTz(values[COLUMN_TS]));
	page->last = Max(page->last, DatumGetTimestampTz(values[COLUMN_TS]));
	if (TupleDescAttr(type, COLUMN_IDENTITY)->atttypid != TEXTOID)
		return;

	sandbox = text_for_warehouse(values[COLUMN_IDENTITY]);
	if (page->least_sandbox.length == 0 || span_compare(sandbox, page->least_sandbox) < 0)
		page->least_sandbox = copy_span(sandbox);
	if (span_compare(sandbox, page->greatest_sandbox) > 0)
		page->greatest_sandbox = copy_span(sandbox);
}

/* Add the rows of the latest query.  They widen "page", or new bounds if that is NULL. */
static Bounds *
add_page(Shipment *shipment, const char *workspace, Bounds *page)
{
	TupleDesc type = SPI_tuptable->tupdesc;
	HTAB *ids = number_table_create("crabtel row ids", sizeof(uint64), CurrentMemoryContext);
	Datum values[MAX_COLUMNS];
	bool nulls[MAX_COLUMNS];

	if (type->natts <= COLUMN_IDENTITY || type->natts > MAX_COLUMNS)
		elog(ERROR, "the rows of %s have been altered", shipment->store);
	if (page == NULL && SPI_processed > 0)
	{
		page = palloc(sizeof(Bounds));
		*page = (Bounds){workspace, DT_NOEND, DT_NOBEGIN, {"", 0}, {"", 0}};
		shipment->pages = lappend(shipment->pages, page);
	}
	for (uint64 i = 0; i < SPI_processed; i++)
	{
		heap_deform_tuple(SPI_tuptable->vals[i], type, values, nulls);
		row_batch_add(&shipment->row_batch, type, values, nulls, ids);
		widen_page(page, type, values);
	}
	hash_destroy(ids);
	return page;
}

static void
read_log_page(Shipment *shipment, Range *range)
{
	static KeptQuery make_query = {.sql = "SELECT crabtel_private.log_page_query($1, $2) AS sql",
								   .is_read_only = true};
	Oid types[] = {TEXTOID, TIMESTAMPTZOID, TIMESTAMPTZOID, TIMESTAMPTZOID, TIMESTAMPTZOID};
	Datum values[] = {CStringGetTextDatum(range->workspace), TimestampTzGetDatum(range->first),
					  TimestampTzGetDatum(range->last), TimestampTzGetDatum(range->after_ts),
					  TimestampTzGetDatum(range->after_stored_at)};
	Row row;

	query_run(&make_query, text_argument(shipment->store), int64_argument(LOG_PAGE_ROWS));
	row = query_row(0);
	if (SPI_execute_with_args(row_text(&row, "sql"), lengthof(types), types, values, NULL, true,
							  0) != SPI_OK_SELECT)
		elog(ERROR, "could not read %s", shipment->store);
	MemoryContextSwitchTo(shipment->memory);
	add_page(shipment, range->workspace, NULL);

	range->is_done = SPI_processed < LOG_PAGE_ROWS;
	if (range->is_done)
		return;
	row = query_row(SPI_processed - 1);
	range->after_ts = row_time(&row, "ts");
	range->after_stored_at = row_time(&row, "stored_at");
}

/* Go on to the next sandboxes, and return them.  NIL if the range has no more. */
static List *
next_sandboxes(Range *range)
{
	static KeptQuery query = {
		.sql =
			"SELECT * FROM crabtel_private.windows_to_ship($1, $2, $3, $4) WHERE hour IS NOT NULL",
		.is_read_only = true};
	Row row;

	if (query_run(&query, text_argument(range->workspace), time_argument(range->last),
				  time_argument(Max(range->after_ts, hour_of(range->first))),
				  text_argument(range->after_sandbox)) == 0)
		return NIL;
	row = query_row(0);
	range->after_ts = row_time(&row, "hour");
	return row_texts(&row, "sandboxes");
}

/* A sandbox's hour may have millions of samples, so a page can end within it. */
static void
read_metrics_page(Shipment *shipment, Range *range)
{
	static KeptQuery query = {
		.sql = "SELECT * FROM crabtel_private.metrics_to_ship($1, $2, $3, $4, $5)",
		.is_read_only = true};
	bool resumes = range->after_stored_at != DT_NOBEGIN;
	List *sandboxes = resumes ? list_make1((void *) range->after_sandbox) : next_sandboxes(range);
	ArrayBuildState *ids = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ListCell *cell;
	Row row;

	range->is_done = sandboxes == NIL;
	if (range->is_done)
		return;
	foreach(cell, sandboxes)
		array_append_value(ids, CStringGetTextDatum(lfirst(cell)));
	query_run(
		&query, text_argument(range->workspace),
		time_argument(resumes ? range->after_stored_at + 1 : Max(range->first, range->after_ts)),
		time_argument(Min(range->last, range->after_ts + USECS_PER_HOUR - 1)), array_argument(ids),
		int64_argument(METRICS_PAGE_ROWS));

	/* ClickHouse tests each row against all bounds, so an hour's pages share theirs. */
	if (range->bounds != NULL && hour_of(range->bounds->first) != range->after_ts)
		range->bounds = NULL;
	range->bounds = add_page(shipment, range->workspace, range->bounds);

	range->after_sandbox = llast(sandboxes);
	range->after_stored_at = DT_NOBEGIN;
	if (SPI_processed < METRICS_PAGE_ROWS)
		return;
	row = query_row(SPI_processed - 1);
	range->after_sandbox = row_text(&row, "sandbox_id");
	range->after_stored_at = row_time(&row, "ts");
}

static Range *
range_from(const Row *row)
{
	Range *range = palloc(sizeof(Range));
	const char *after_sandbox = row_text(row, "after_sandbox");

	*range =
		(Range){.id = row_int64(row, "id"),
				.workspace = row_text(row, "workspace_id"),
				.first = row_time(row, "first_ts"),
				.last = row_time(row, "last_ts"),
				.after_ts = after_sandbox ? row_time(row, "after_ts") : DT_NOBEGIN,
				.after_stored_at = after_sandbox ? row_time(row, "after_stored_at") : DT_NOBEGIN,
				.after_sandbox = after_sandbox ? after_sandbox : ""};
	return range;
}

static Argument
range_ids(const Shipment *shipment, bool only_done)
{
	ArrayBuildState *ids = initArrayResult(INT8OID, CurrentMemoryContext, false);
	ListCell *cell;

	foreach(cell, shipment->ranges)
	{
		if (((Range *) lfirst(cell))->is_done || !only_done)
			array_append_value(ids, Int64GetDatum(((Range *) lfirst(cell))->id));
	}
	return array_argument(ids);
}

/* The newest version of each wins, so these need no query for keys. */
static void
read_sandboxes(Shipment *shipment, List *waiting)
{
	static KeptQuery sandboxes = {.sql = "SELECT * FROM crabtel_private.sandboxes_to_ship($1)",
								  .is_read_only = true};
	static KeptQuery ledgers = {.sql = "SELECT * FROM crabtel_private.ledgers_to_ship($1)",
								.is_read_only = true};
	ListCell *cell;

	shipment->ranges = waiting;
	foreach(cell, waiting)
		((Range *) lfirst(cell))->is_done = true;
	query_run(is_store(shipment, "sandboxes") ? &sandboxes : &ledgers, range_ids(shipment, true));
	add_page(shipment, "", NULL);
}

static void
read_ranges(Shipment *shipment, const List *waiting)
{
	int queries = 0;
	ListCell *cell;

	foreach(cell, waiting)
	{
		Range *range = lfirst(cell);

		shipment->ranges = lappend(shipment->ranges, range);
		while (!range->is_done)
		{
			(is_store(shipment, "sandbox_metrics") ? read_metrics_page : read_log_page)(shipment,
																						range);
			if (list_length(shipment->row_batch.rows) >= ENOUGH_ROWS ||
				shipment->row_batch.bytes.len >= ENOUGH_BYTES ||
				list_length(shipment->pages) == MAX_PAGES || ++queries == 4 * MAX_PAGES)
			{
				shipment->leaves_more = true;
				return;
			}
		}
	}
}

static void
make_statements(Shipment *shipment)
{
	static KeptQuery query = {
		.sql = "SELECT *, crabtel_private.sharding_key($1) "
			   "FROM crabtel_private.shipment_statements($1, $2, $3, $4, $5, $6, $7)",
		.is_read_only = true};
	static const Oid types[] = {TEXTOID, TIMESTAMPTZOID, TIMESTAMPTZOID, BYTEAOID, BYTEAOID};
	ArrayBuildState *arrays[lengthof(types)];
	Argument arguments[2 + lengthof(types)] = {text_argument(shipment->store),
											   bool_argument(shipment->is_for_shards)};
	ListCell *cell;
	Row row;

	for (size_t i = 0; i < lengthof(types); i++)
		arrays[i] = initArrayResult(types[i], CurrentMemoryContext, false);
	foreach(cell, shipment->pages)
	{
		const Bounds *page = lfirst(cell);
		Datum values[] = {CStringGetTextDatum(page->workspace), TimestampTzGetDatum(page->first),
						  TimestampTzGetDatum(page->last),
						  PointerGetDatum(cstring_to_text_with_len(
							  page->least_sandbox.data, (int) page->least_sandbox.length)),
						  PointerGetDatum(cstring_to_text_with_len(
							  page->greatest_sandbox.data, (int) page->greatest_sandbox.length))};

		for (size_t i = 0; i < lengthof(types); i++)
			array_append_value(arrays[i], values[i]);
	}
	for (size_t i = 0; i < lengthof(types); i++)
		arguments[2 + i] = array_argument(arrays[i]);

	query_run_with(&query, arguments, lengthof(arguments));
	row = query_row(0);
	shipment->keys_query = is_by_sandbox(shipment) ? NULL : row_text(&row, "keys_query");
	shipment->insert_query = row_text(&row, "insert_query");
	shipment->sharding_key = row_text(&row, "sharding_key");
}

/* Set only "memory", "store" and "is_for_shards". */
void
shipment_read(Shipment *shipment)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.next_ranges($1, $2)",
							  .is_read_only = true};
	MemoryContext caller = MemoryContextSwitchTo(shipment->memory);
	uint64 wanted = is_by_sandbox(shipment) ? MAX_SANDBOXES : MAX_PAGES;
	uint64 count =
		query_run(&query, text_argument(shipment->store), int64_argument((int64) wanted));
	List *waiting = NIL;

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);

		waiting = lappend(waiting, range_from(&row));
	}
	shipment->leaves_more = count == wanted;
	row_batch_init(&shipment->row_batch);

	if (waiting != NIL && is_by_sandbox(shipment))
		read_sandboxes(shipment, waiting);
	else
		read_ranges(shipment, waiting);
	if (shipment->row_batch.rows != NIL)
		make_statements(shipment);
	MemoryContextSwitchTo(caller);
}

/* Once the shards that are up have all their rows.  The ranges are kept for the others. */
void
shipment_record(const Shipment *shipment)
{
	static KeptQuery advance = {.sql = "SELECT crabtel_private.advance_range($1, $2, $3, $4)"};
	static KeptQuery finish = {.sql = "SELECT crabtel_private.finish_ranges($1, $2, $3)"};
	static KeptQuery defer = {.sql = "SELECT crabtel_private.defer_ranges($1, $2::integer)"};
	const Range *last = llast(shipment->ranges);
	const Bitmapset *unserved = row_batch_unserved_shards(&shipment->row_batch);

	for (int shard = -1; (shard = bms_next_member(unserved, shard)) >= 0;)
		query_run(&defer, range_ids(shipment, false), int64_argument(shard));
	if (!last->is_done)
		query_run(&advance, int64_argument(last->id), time_argument(last->after_ts),
				  time_argument(last->after_stored_at), text_argument(last->after_sandbox));
	query_run(&finish, text_argument(shipment->store), range_ids(shipment, true),
			  int64_argument(shipment->row_batch.sent_rows));
}
