/*
 * tables.c
 *	  The target for CSV and TSV.
 */
#include "postgres.h"

#include "formats/records/table.h"
#include "targets.h"

/* Small enough for the fuzzer to get past it. */
#define SMALL_RECORD_BYTES 200

static bool
next_record(TableReader *reader, Framer *framer, Record *record)
{
	TableStep step = table_next(reader, framer, record);
	JsonReader json;

	if (step != TABLE_HAS_RECORD)
		return step == TABLE_NOT_HERE && framer_next(framer, record);

	/* No cell may break out of its string. */
	if (record->type == RECORD_OBJECT)
	{
		json_begin(&json, record->data, record->length);
		json_skip(&json);
		REQUIRE(json_end(&json));
	}
	return true;
}

/* The text arrives "step" bytes at a time, and only what a cursor stores is kept. */
static void
check_table(const char *data, size_t length, size_t step, size_t max_bytes)
{
	const JsonField *fields = audit_log.columns;
	Position position = {0};
	int64 line = 0;

	for (size_t arrived = 0; arrived <= length; arrived += step)
	{
		bool is_final = arrived + step > length;
		Framer framer = {data + position.offset, data + (is_final ? length : arrived), is_final,
						 max_bytes, position};
		TableReader reader = {.fields = fields, .memory = CurrentMemoryContext};
		Record record;

		for (; next_record(&reader, &framer, &record); line = record.line)
			REQUIRE(record.line >= line);

		position = framer.position;
		position.table =
			table_layout_from_text(table_layout_to_text(&position.table, fields), fields);
		REQUIRE(position.table.habits == framer.position.table.habits);
		REQUIRE(memcmp(position.table.column, framer.position.table.column,
					   sizeof(position.table.column)) == 0);
	}
	REQUIRE(position.offset == (int64) length);
}

FUZZ_TARGET(table)
{
	check_table(data, length, length + 1, length + 1);
	check_table(data, length, 1 + length / 20, SMALL_RECORD_BYTES);
	REQUIRE(table_header_length((Span){data, length}, audit_log.columns) <= (int) length);
}
