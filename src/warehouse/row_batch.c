/*
 * row_batch.c
 *	  Rows as the warehouse takes them, each with the key by which it is known there.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "formats/text/timestamp.h"
#include "warehouse/row_batch.h"
#include "warehouse/row_binary.h"

/* A DateTime ends soon after 2100. */
#define LAST_SECOND INT64CONST(4102444800)
#define DATETIME_BYTES 4

typedef struct BatchRow
{
	uint64 key; /* a hash of its first three columns */
	int start;	/* in the row batch's bytes */
	int length;
	int year;
	int shard; /* 0 unless it has been placed */
	bool is_there;
} BatchRow;

static uint64
hash_of(const void *bytes, size_t length)
{
	return hash_bytes_extended(bytes, (int) length, 0);
}

/* All of it goes into the current memory context. */
void
row_batch_init(RowBatch *row_batch)
{
	*row_batch = (RowBatch){.memory = CurrentMemoryContext};
	initStringInfo(&row_batch->bytes);
	row_batch->keys = number_table_create("crabtel row_batch", sizeof(BatchRow), row_batch->memory);
}

/*
 * A log's rows have no key, and two may be alike.  Its stored_at becomes a hash of
 * the row, and twins that two sessions stored in one microsecond count on from that.
 */
static void
set_row_id(RowBatch *row_batch, int start, int key_end, HTAB *ids_in_page)
{
	char *id_bytes = row_batch->bytes.data + key_end - sizeof(uint64);
	uint64 id = hash_of(row_batch->bytes.data + start, row_batch->bytes.len - start);
	bool is_taken = true;

	for (; is_taken; id += is_taken)
		hash_search(ids_in_page, &id, HASH_ENTER, &is_taken);
	for (size_t i = 0; i < sizeof(id); i++)
		id_bytes[i] = (char) (id >> (8 * i));
}

/* Ranges may overlap, so the row batch may have the row already. */
void
row_batch_add(RowBatch *row_batch, TupleDesc type, const Datum *values, const bool *nulls,
			  HTAB *ids_in_page)
{
	int64 second = Min(
		Max((DatumGetTimestampTz(values[COLUMN_TS]) - UNIX_EPOCH) / USECS_PER_SEC, 0), LAST_SECOND);
	StringInfo out = &row_batch->bytes;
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
	row_batch->has_text_identity = TupleDescAttr(type, COLUMN_IDENTITY)->atttypid == TEXTOID;
	if (!row_batch->has_text_identity)
		set_row_id(row_batch, start, key_end, ids_in_page);

	key = hash_of(out->data + start + DATETIME_BYTES, key_end - start - DATETIME_BYTES);
	row = hash_search(row_batch->keys, &key, HASH_ENTER, &is_repeat);
	if (is_repeat)
		out->len = start;
	else
	{
		*row = (BatchRow){key, start, out->len - start, (int) (second / SECS_PER_YEAR), 0, false};
		row_batch->rows = lappend(row_batch->rows, row);
	}
}

/* Takes the answer to a query for keys.  Returns false if it is not that. */
bool
row_batch_leave_out(RowBatch *row_batch, Span present_keys)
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
		if (row_batch->has_text_identity)
			get_span(&in);
		else
			get_fixed(&in);
		if (in.problem != NULL)
			return false;

		key = hash_of(start, in.next - start);
		if ((row = hash_search(row_batch->keys, &key, HASH_FIND, NULL)) != NULL)
			row->is_there = true;
	}
	return true;
}

static void
append_hex(StringInfo out, Span bytes)
{
	enlargeStringInfo(out, (int) (2 * bytes.length));
	out->len += (int) hex_encode(bytes.data, bytes.length, out->data + out->len);
	appendStringInfoChar(out, '\t');
}

/* A line for each row: its place, its workspace and sandbox in hex, and its id in a log. */
void
row_batch_write_keys(const RowBatch *row_batch, StringInfo out)
{
	const ListCell *cell;

	foreach(cell, row_batch->rows)
	{
		const BatchRow *row = lfirst(cell);
		const uint8 *start = (const uint8 *) row_batch->bytes.data + row->start;
		ByteReader in = {start + DATETIME_BYTES + sizeof(int64), start + row->length, NULL};

		appendStringInfo(out, "%d\t", foreach_current_index(cell));
		append_hex(out, get_span(&in));
		append_hex(out, row_batch->has_text_identity ? get_span(&in) : (Span){"", 0});
		appendStringInfo(out, UINT64_FORMAT "\n",
						 row_batch->has_text_identity ? 0 : get_fixed(&in));
	}
}

/* Takes the shard of each of those lines.  Returns false if the answer is not that. */
bool
row_batch_place(RowBatch *row_batch, Span shards, int shard_count)
{
	ByteReader in = {(const uint8 *) shards.data, (const uint8 *) shards.data + shards.length,
					 NULL};
	ListCell *cell;

	foreach(cell, row_batch->rows)
	{
		uint64 shard = get_fixed(&in);

		if (shard < 1 || shard > (uint64) shard_count)
			return false;
		((BatchRow *) lfirst(cell))->shard = (int) shard;
	}
	return in.next == in.end;
}

/* The rows for one INSERT, or none.  They are of one year, since ClickHouse limits partitions. */
Span
row_batch_next_insert(RowBatch *row_batch, int shard)
{
	MemoryContext caller = MemoryContextSwitchTo(row_batch->memory);
	StringInfo body = makeStringInfo();
	int year = -1;
	ListCell *cell;

	foreach(cell, row_batch->rows)
	{
		BatchRow *row = lfirst(cell);

		if (row->is_there || row->shard != shard || (year >= 0 && row->year != year))
			continue;
		year = row->year;
		row->is_there = true;
		appendBinaryStringInfo(body, row_batch->bytes.data + row->start, row->length);
		row_batch->sent_rows++;
	}
	MemoryContextSwitchTo(caller);
	return (Span){body->data, body->len};
}

/* The shards of the rows that were neither found nor sent. */
Bitmapset *
row_batch_unserved_shards(const RowBatch *row_batch)
{
	Bitmapset *shards = NULL;
	const ListCell *cell;

	foreach(cell, row_batch->rows)
	{
		const BatchRow *row = lfirst(cell);

		if (!row->is_there)
			shards = bms_add_member(shards, row->shard);
	}
	return shards;
}
