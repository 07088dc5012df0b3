/*
 * row_batch.c
 *	  Rows as the warehouse takes them, each with the key by which it is known there.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "common/hashfn.h"
#include "utils/timestamp.h"

#include "base/id_table.h"
#include "formats/text/timestamp.h"
#include "warehouse/row_batch.h"
#include "warehouse/row_binary.h"

/* A DateTime ends soon after 2100. */
#define LAST_SECOND INT64CONST(4102444800)
#define DATETIME_BYTES 4

typedef struct ParcelRow
{
	uint64 key; /* a hash of its first three columns */
	int start;	/* in the parcel's bytes */
	int length;
	int year;
	bool is_there;
} ParcelRow;

static uint64
hash_of(const void *bytes, size_t length)
{
	return hash_bytes_extended(bytes, (int) length, 0);
}

/* All of it goes into the current memory context. */
void
parcel_init(Parcel *parcel)
{
	*parcel = (Parcel){.memory = CurrentMemoryContext};
	initStringInfo(&parcel->bytes);
	parcel->keys = number_table_create("crabtel parcel", sizeof(ParcelRow), parcel->memory);
}

/*
 * A log's rows have no key, and two may be alike.  Its stored_at becomes a hash of
 * the row, and twins that two sessions stored in one microsecond count on from that.
 */
static void
set_row_id(Parcel *parcel, int start, int key_end, HTAB *ids_in_page)
{
	char *id_bytes = parcel->bytes.data + key_end - sizeof(uint64);
	uint64 id = hash_of(parcel->bytes.data + start, parcel->bytes.len - start);
	bool is_taken = true;

	for (; is_taken; id += is_taken)
		hash_search(ids_in_page, &id, HASH_ENTER, &is_taken);
	for (size_t i = 0; i < sizeof(id); i++)
		id_bytes[i] = (char) (id >> (8 * i));
}

/* Ranges may overlap, so the parcel may have the row already. */
void
parcel_add(Parcel *parcel, TupleDesc type, const Datum *values, const bool *nulls,
		   HTAB *ids_in_page)
{
	int64 second = Min(
		Max((DatumGetTimestampTz(values[COLUMN_TS]) - UNIX_EPOCH) / USECS_PER_SEC, 0), LAST_SECOND);
	StringInfo out = &parcel->bytes;
	int start = out->len;
	int key_end = 0;
	uint64 key;
	ParcelRow *row;
	bool is_repeat;

	put_fixed(out, second, DATETIME_BYTES);
	for (int i = 0; i < type->natts; i++)
	{
		put_value(out, TupleDescAttr(type, i)->atttypid, values[i], nulls[i]);
		key_end = i == COLUMN_IDENTITY ? out->len : key_end;
	}
	parcel->has_text_identity = TupleDescAttr(type, COLUMN_IDENTITY)->atttypid == TEXTOID;
	if (!parcel->has_text_identity)
		set_row_id(parcel, start, key_end, ids_in_page);

	key = hash_of(out->data + start + DATETIME_BYTES, key_end - start - DATETIME_BYTES);
	row = hash_search(parcel->keys, &key, HASH_ENTER, &is_repeat);
	if (is_repeat)
		out->len = start;
	else
	{
		*row = (ParcelRow){key, start, out->len - start, (int) (second / SECS_PER_YEAR), false};
		parcel->rows = lappend(parcel->rows, row);
	}
}

/* Takes the answer to a query for keys.  Returns false if it is not that. */
bool
parcel_leave_out(Parcel *parcel, Span present_keys)
{
	ByteReader in = {(const uint8 *) present_keys.data,
					 (const uint8 *) present_keys.data + present_keys.length, NULL};

	while (in.next != in.end)
	{
		const uint8 *start = in.next;
		ParcelRow *row;
		uint64 key;

		get_fixed(&in);
		get_span(&in);
		if (parcel->has_text_identity)
			get_span(&in);
		else
			get_fixed(&in);
		if (in.problem != NULL)
			return false;

		key = hash_of(start, in.next - start);
		if ((row = hash_search(parcel->keys, &key, HASH_FIND, NULL)) != NULL)
			row->is_there = true;
	}
	return true;
}

/* The rows for one INSERT, or none.  They are of one year, since ClickHouse limits partitions. */
Span
parcel_next_insert(Parcel *parcel)
{
	MemoryContext caller = MemoryContextSwitchTo(parcel->memory);
	StringInfo body = makeStringInfo();
	int year = -1;
	ListCell *cell;

	foreach(cell, parcel->rows)
	{
		ParcelRow *row = lfirst(cell);

		if (row->is_there || (year >= 0 && row->year != year))
			continue;
		year = row->year;
		row->is_there = true;
		appendBinaryStringInfo(body, parcel->bytes.data + row->start, row->length);
		parcel->sent_rows++;
	}
	MemoryContextSwitchTo(caller);
	return (Span){body->data, body->len};
}
