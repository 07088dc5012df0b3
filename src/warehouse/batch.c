/*
 * batch.c
 *	  Some rows of one store, on their way to the warehouse.
 *
 * The backlog says only where unshipped rows may be.  The warehouse is asked which
 * of them it has, and is sent the others.  So a range may be shipped any number of
 * times: after a crash, a lost answer or a restore.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "decode/timestamp.h"
#include "store/query.h"
#include "warehouse/batch.h"
#include "warehouse/client.h"
#include "warehouse/text.h"

#define ENOUGH_ROWS 100000
#define ENOUGH_BYTES (32 * 1024 * 1024)
#define METRICS_PAGE_ROWS 50000
#define LOG_PAGE_ROWS 5000 /* of up to 12 kB */
#define MAX_SANDBOXES 10000

/* Each is a condition of up to 1.7 kB in the query for keys, which may have 256 kB. */
#define MAX_PAGES 128

/* A DateTime ends soon after 2100. */
#define LAST_SECOND INT64CONST(4102444800)
#define DATETIME_BYTES 4

/* The columns that every store begins with. */
#define COLUMN_TS 0
#define COLUMN_IDENTITY 2
#define MAX_COLUMNS 32

typedef struct BatchRow
{
	uint64 key; /* a hash of its first three columns */
	int start;	/* in the batch's bytes */
	int length;
	int year;
	bool is_there;
} BatchRow;

/* Where the rows of a page lie, or those of adjacent pages. */
typedef struct Slice
{
	const char *workspace;
	TimestampTz first;
	TimestampTz last;
	Span least_sandbox; /* as the warehouse has it */
	Span greatest_sandbox;
} Slice;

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
	Slice *slice; /* of the pages of that hour, if the batch has any */
} Range;

static bool
is_store(const Batch *batch, const char *name)
{
	return strcmp(batch->store, name) == 0;
}

static uint64
hash_of(const void *bytes, size_t length)
{
	return hash_bytes_extended(bytes, (int) length, 0);
}

/* In RowBinary, as the types of warehouse_columns in sql/warehouse/schema.sql. */
static void
put_value(StringInfo out, Oid type, Datum value, bool is_null)
{
	if (type == TEXTOID)
		put_span(out, is_null ? (Span){"", 0} : text_for_warehouse(value));
	else if (type == TIMESTAMPTZOID)
		put_fixed(out, DatumGetTimestampTz(value) - UNIX_EPOCH, sizeof(int64));
	else
		put_fixed(out, is_null, 1);
	if (is_null)
		return;

	if (type == BOOLOID)
		put_fixed(out, DatumGetBool(value), 1);
	else if (type == INT8OID)
		put_fixed(out, DatumGetInt64(value), sizeof(int64));
	else if (type == FLOAT8OID)
		put_fixed(out, (Value){.real = DatumGetFloat8(value)}.integer, sizeof(int64));
}

/*
 * A log's rows have no key, and two may be alike.  Its stored_at becomes a hash of
 * the row, and twins that two sessions stored in one microsecond count on from that.
 */
static void
set_row_id(Batch *batch, int start, int key_end, HTAB *ids_in_page)
{
	char *id_bytes = batch->bytes.data + key_end - sizeof(uint64);
	uint64 id = hash_of(batch->bytes.data + start, batch->bytes.len - start);
	bool is_taken = true;

	for (; is_taken; id += is_taken)
		hash_search(ids_in_page, &id, HASH_ENTER, &is_taken);
	for (size_t i = 0; i < sizeof(id); i++)
		id_bytes[i] = (char) (id >> (8 * i));
}

/* Ranges may overlap, so the batch may have the row already. */
static void
add_row(Batch *batch, TupleDesc type, const Datum *values, const bool *nulls, HTAB *ids_in_page)
{
	int64 second = Min(
		Max((DatumGetTimestampTz(values[COLUMN_TS]) - UNIX_EPOCH) / USECS_PER_SEC, 0), LAST_SECOND);
	StringInfo out = &batch->bytes;
	int start = out->len;
	int key_end = 0;
	uint64 key;
	BatchRow *row;
	bool is_repeat;

	put_fixed(out, second, DATETIME_BYTES);
	for (int i = 0; i < type->natts; i++)
	{
		put_value(out, TupleDescAttr(type, i)->atttypid, values[i], nulls[i]);
		key_end = i == COLUMN_IDENTITY ? out->len : key_end;
	}
	if (TupleDescAttr(type, COLUMN_IDENTITY)->atttypid != TEXTOID)
		set_row_id(batch, start, key_end, ids_in_page);

	key = hash_of(out->data + start + DATETIME_BYTES, key_end - start - DATETIME_BYTES);
	row = hash_search(batch->keys, &key, HASH_ENTER, &is_repeat);
	if (is_repeat)
		out->len = start;
	else
	{
		*row = (BatchRow){key, start, out->len - start, (int) (second / SECS_PER_YEAR), false};
		batch->rows = lappend(batch->rows, row);
	}
}

static Span
copy_span(Span span)
{
	return (Span){pnstrdup(span.data, span.length), span.length};
}

static void
widen_page(Slice *page, TupleDesc type, const Datum *values)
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

/* Add the rows of the latest query.  They widen "page", or a new one if that is NULL. */
static Slice *
add_page(Batch *batch, const char *workspace, Slice *page)
{
	TupleDesc type = SPI_tuptable->tupdesc;
	HTAB *ids = number_table_create("crabtel row ids", sizeof(uint64), CurrentMemoryContext);
	Datum values[MAX_COLUMNS];
	bool nulls[MAX_COLUMNS];

	if (type->natts <= COLUMN_IDENTITY || type->natts > MAX_COLUMNS)
		elog(ERROR, "the rows of %s have been altered", batch->store);
	if (page == NULL && SPI_processed > 0)
	{
		page = palloc(sizeof(Slice));
		*page = (Slice){workspace, DT_NOEND, DT_NOBEGIN, {"", 0}, {"", 0}};
		batch->pages = lappend(batch->pages, page);
	}
	for (uint64 i = 0; i < SPI_processed; i++)
	{
		heap_deform_tuple(SPI_tuptable->vals[i], type, values, nulls);
		add_row(batch, type, values, nulls, ids);
		widen_page(page, type, values);
	}
	hash_destroy(ids);
	return page;
}

static void
read_log_page(Batch *batch, Range *range)
{
	static KeptQuery make_query = {.sql = "SELECT crabtel_private.log_page_query($1, $2) AS sql",
								   .is_read_only = true};
	Oid types[] = {TEXTOID, TIMESTAMPTZOID, TIMESTAMPTZOID, TIMESTAMPTZOID, TIMESTAMPTZOID};
	Datum values[] = {CStringGetTextDatum(range->workspace), TimestampTzGetDatum(range->first),
					  TimestampTzGetDatum(range->last), TimestampTzGetDatum(range->after_ts),
					  TimestampTzGetDatum(range->after_stored_at)};
	Row row;

	query_run(&make_query, text_argument(batch->store), int64_argument(LOG_PAGE_ROWS));
	row = query_row(0);
	if (SPI_execute_with_args(row_text(&row, "sql"), lengthof(types), types, values, NULL, true,
							  0) != SPI_OK_SELECT)
		elog(ERROR, "could not read %s", batch->store);
	MemoryContextSwitchTo(batch->memory);
	add_page(batch, range->workspace, NULL);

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
read_metrics_page(Batch *batch, Range *range)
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

	/* ClickHouse tries every slice on every row that it reads, so an hour's pages share one. */
	if (range->slice != NULL && hour_of(range->slice->first) != range->after_ts)
		range->slice = NULL;
	range->slice = add_page(batch, range->workspace, range->slice);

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
done_ranges(const Batch *batch)
{
	ArrayBuildState *ids = initArrayResult(INT8OID, CurrentMemoryContext, false);
	ListCell *cell;

	foreach(cell, batch->ranges)
	{
		if (((Range *) lfirst(cell))->is_done)
			array_append_value(ids, Int64GetDatum(((Range *) lfirst(cell))->id));
	}
	return array_argument(ids);
}

/* The newest version of each wins, so these need no query for keys. */
static void
read_sandboxes(Batch *batch, List *waiting)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.sandboxes_to_ship($1)",
							  .is_read_only = true};
	ListCell *cell;

	batch->ranges = waiting;
	foreach(cell, waiting)
		((Range *) lfirst(cell))->is_done = true;
	query_run(&query, done_ranges(batch));
	add_page(batch, "", NULL);
}

static void
read_ranges(Batch *batch, const List *waiting)
{
	int queries = 0;
	ListCell *cell;

	foreach(cell, waiting)
	{
		Range *range = lfirst(cell);

		batch->ranges = lappend(batch->ranges, range);
		while (!range->is_done)
		{
			(is_store(batch, "sandbox_metrics") ? read_metrics_page : read_log_page)(batch, range);
			if (list_length(batch->rows) >= ENOUGH_ROWS || batch->bytes.len >= ENOUGH_BYTES ||
				list_length(batch->pages) == MAX_PAGES || ++queries == 4 * MAX_PAGES)
			{
				batch->leaves_more = true;
				return;
			}
		}
	}
}

static void
make_statements(Batch *batch)
{
	static KeptQuery query = {
		.sql = "SELECT * FROM crabtel_private.batch_statements($1, $2, $3, $4, $5, $6)",
		.is_read_only = true};
	static const Oid types[] = {TEXTOID, TIMESTAMPTZOID, TIMESTAMPTZOID, BYTEAOID, BYTEAOID};
	ArrayBuildState *arrays[lengthof(types)];
	Argument arguments[1 + lengthof(types)] = {text_argument(batch->store)};
	ListCell *cell;
	Row row;

	for (size_t i = 0; i < lengthof(types); i++)
		arrays[i] = initArrayResult(types[i], CurrentMemoryContext, false);
	foreach(cell, batch->pages)
	{
		const Slice *page = lfirst(cell);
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
		arguments[1 + i] = array_argument(arrays[i]);

	query_run_with(&query, arguments, lengthof(arguments));
	row = query_row(0);
	batch->keys_query = is_store(batch, "sandboxes") ? NULL : row_text(&row, "keys_query");
	batch->insert_query = row_text(&row, "insert_query");
}

/* Set only "memory" and "store". */
void
batch_read(Batch *batch)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.next_ranges($1, $2)",
							  .is_read_only = true};
	MemoryContext caller = MemoryContextSwitchTo(batch->memory);
	uint64 wanted = is_store(batch, "sandboxes") ? MAX_SANDBOXES : MAX_PAGES;
	uint64 count = query_run(&query, text_argument(batch->store), int64_argument((int64) wanted));
	List *waiting = NIL;

	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);

		waiting = lappend(waiting, range_from(&row));
	}
	batch->leaves_more = count == wanted;
	initStringInfo(&batch->bytes);
	batch->keys = number_table_create("crabtel batch", sizeof(BatchRow), batch->memory);

	if (waiting != NIL && is_store(batch, "sandboxes"))
		read_sandboxes(batch, waiting);
	else
		read_ranges(batch, waiting);
	if (batch->rows != NIL)
		make_statements(batch);
	MemoryContextSwitchTo(caller);
}

/* Takes the answer to "keys_query".  Returns false if it is not that. */
bool
batch_leave_out(Batch *batch, Span present_keys)
{
	ByteReader in = {(const uint8 *) present_keys.data,
					 (const uint8 *) present_keys.data + present_keys.length, NULL};

	while (in.next != in.end)
	{
		const uint8 *start = in.next;
		BatchRow *row;
		uint64 key;

		get_fixed(&in);
		get_span(&in);
		if (is_store(batch, "sandbox_metrics"))
			get_span(&in);
		else
			get_fixed(&in);
		if (in.problem != NULL)
			return false;

		key = hash_of(start, in.next - start);
		if ((row = hash_search(batch->keys, &key, HASH_FIND, NULL)) != NULL)
			row->is_there = true;
	}
	return true;
}

/* The rows for one INSERT, or none.  They are of one year, since ClickHouse limits an INSERT's
 * partitions. */
Span
batch_next_insert(Batch *batch)
{
	MemoryContext caller = MemoryContextSwitchTo(batch->memory);
	StringInfo body = makeStringInfo();
	int year = -1;
	ListCell *cell;

	foreach(cell, batch->rows)
	{
		BatchRow *row = lfirst(cell);

		if (row->is_there || (year >= 0 && row->year != year))
			continue;
		year = row->year;
		row->is_there = true;
		appendBinaryStringInfo(body, batch->bytes.data + row->start, row->length);
		batch->sent_rows++;
	}
	MemoryContextSwitchTo(caller);
	return (Span){body->data, body->len};
}

/* Once the warehouse has all of it. */
void
batch_record(const Batch *batch)
{
	static KeptQuery advance = {.sql = "SELECT crabtel_private.advance_range($1, $2, $3, $4)"};
	static KeptQuery finish = {.sql = "SELECT crabtel_private.finish_ranges($1, $2, $3)"};
	const Range *last = llast(batch->ranges);

	if (!last->is_done)
		query_run(&advance, int64_argument(last->id), time_argument(last->after_ts),
				  time_argument(last->after_stored_at), text_argument(last->after_sandbox));
	query_run(&finish, text_argument(batch->store), done_ranges(batch),
			  int64_argument(batch->sent_rows));
}
