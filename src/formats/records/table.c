/*
 * table.c
 *	  Reads CSV and TSV with a header, wherever they stand in place of JSON lines.
 *
 * A header begins a table, and another header replaces it, so files may be joined.  The
 * layout is part of the Position, so a restart goes on in the middle of a table.  How the
 * text was split into pieces matters only for what is learned by looking ahead: whether a
 * line is a title, and the table's habits.
 */
#include "postgres.h"

#include <ctype.h>

#include "miscadmin.h"

#include "base/characters.h"
#include "formats/records/table.h"
#include "formats/records/table_header.h"
#include "formats/records/table_record.h"

/* So many rows are searched for habits before the first is read. */
#define SURVEYED_ROWS 1000

typedef enum LineType
{
	LINE_UNFINISHED,
	LINE_ROW,
	LINE_BAD_QUOTE,
	LINE_TOO_LONG,
	LINE_HEADER,
	LINE_TYPES, /* the second line of ClickHouse's ...WithNamesAndTypes */
	LINE_FILLER,
	LINE_JSON,
} LineType;

static bool
is_at_start(const Framer *framer)
{
	return framer->position.offset <= (int64) strlen(BYTE_ORDER_MARK) &&
		   framer->position.lines == 0;
}

/* An empty row, a rule such as ---+---, a Markdown fence, or the Ctrl-Z that ends a DOS file. */
static bool
is_blank(Span line, char separator)
{
	for (size_t i = 0; i < line.length; i++)
	{
		if (line.data[i] != separator && !is_one_of(line.data[i], " \t\r,;|\"-+=:`\x1a"))
			return false;
	}
	return true;
}

/* As psql ends a table: (3 rows). */
static bool
is_row_count(Span line)
{
	size_t i = 1;

	if (!span_starts_with(line, "("))
		return false;
	while (i < line.length && isdigit((unsigned char) line.data[i]))
		i++;
	line = (Span){line.data + i, line.length - i};
	return span_is(line, " rows)") || span_is(line, " row)");
}

/* A whole row may begin with # too, as the #N/A of a spreadsheet does. */
static bool
is_comment(const TableRow *row, const TableLayout *layout)
{
	return span_starts_with(row->text, "#") &&
		   (row->count < layout->named_width || row->filled_count == 1);
}

static bool
is_types(const TableRow *row)
{
	static const char *const types[] = {
		"Array(", "Bool", "Date", "Decimal",		 "Enum", "FixedString(", "Float",
		"IPv",	  "Int",  "JSON", "LowCardinality(", "Map(", "Nullable(",	 "String",
		"Tuple(", "UInt", "UUID"};

	for (int i = 0; i < row->count; i++)
	{
		size_t type = 0;

		if (row->cells[i].text.length == 0 || !isupper((unsigned char) row->cells[i].text.data[0]))
			return false;
		while (type < lengthof(types) && !span_starts_with(row->cells[i].text, types[type]))
			type++;
		if (type == lengthof(types))
			return false;
	}
	return true;
}

/* Without quotes, only a cell of a table that is not parted by commas can be an object. */
static bool
is_object(const TableRow *row, const TableLayout *layout)
{
	return span_starts_with(row->text, "{\"") &&
		   (layout->separator == ',' || row->count < layout->named_width);
}

/* Look at the next line of a table.  Fills in "row", and for a header "header" too. */
static LineType
look_at_line(const Framer *framer, const JsonField *fields, TableRow *row, TableHeader *header)
{
	const TableLayout *layout = &framer->position.table;
	RowScan scan;

	CHECK_FOR_INTERRUPTS();
	if (framer->next == framer->end ||
		(scan = table_row_scan(framer, layout, row)) == ROW_UNFINISHED)
		return LINE_UNFINISHED;
	if (scan == ROW_TOO_LONG)
		return LINE_TOO_LONG;
	if (is_object(row, layout))
		return LINE_JSON;
	if (scan == ROW_WHOLE && row->count >= layout->named_width && is_types(row))
		return LINE_TYPES;
	if (scan == ROW_WHOLE && row->filled_count <= layout->width &&
		table_row_is_dated(row, layout, fields))
		return LINE_ROW;

	if (is_blank(row->text, layout->separator))
		return LINE_FILLER;
	if (table_header_at(framer, fields, header))
		return LINE_HEADER;
	if (is_row_count(row->text) || table_declared_separator(row->text) != '\0' ||
		is_comment(row, layout))
		return LINE_FILLER;
	return scan == ROW_WHOLE ? LINE_ROW : LINE_BAD_QUOTE;
}

static void
note_habits(LineType type, const TableRow *row, const JsonField *fields, TableLayout *layout)
{
	if (type == LINE_TYPES && layout->separator == '\t')
		layout->habits |= HABIT_ESCAPES;
	else if (type == LINE_ROW && table_row_is_dated(row, layout, fields))
		table_note_habits(row, fields, layout);
}

/* The first 1,024 of a file may be explained only by a 12,5 further down. */
static void
survey(Framer *framer, const JsonField *fields)
{
	Framer ahead = *framer;
	TableHeader header;
	TableRow row;

	for (int i = 0; i < SURVEYED_ROWS; i++)
	{
		LineType type = look_at_line(&ahead, fields, &row, &header);

		if (type == LINE_UNFINISHED || type == LINE_TOO_LONG || type == LINE_HEADER)
			break;
		note_habits(type, &row, fields, &ahead.position.table);
		framer_advance(&ahead, row.next, row.newlines);
	}
	framer->position.table = ahead.position.table;
}

static Record
refusal(int64 line, const char *reason)
{
	return (Record){.type = RECORD_REFUSED, .data = reason, .length = strlen(reason), .line = line};
}

/* Returns true if the header is refused, and so makes a record. */
static bool
begin_table(TableReader *reader, Framer *framer, const TableHeader *header, Record *record)
{
	framer_advance(framer, header->next, header->newlines);
	framer->position.table = header->layout;
	reader->has_surveyed = false;
	if (header->problem != NULL)
		*record = refusal(header->line, header->problem);
	return header->problem != NULL;
}

static Record
record_of_row(const TableRow *row, const JsonField *fields, const Position *position)
{
	StringInfoData object;
	const char *problem;

	/* initStringInfo() would take a kilobyte for every row. */
	object.maxlen = (int) row->text.length + 128;
	object.data = palloc(object.maxlen);
	problem = table_write_record(row, fields, &position->table, &object);
	if (problem != NULL)
		return refusal(position->lines + 1, problem);
	return (Record){.type = RECORD_OBJECT,
					.data = object.data,
					.length = object.len,
					.line = position->lines + 1};
}

static void
skip_long_line(Framer *framer)
{
	const char *end = table_line_end(&framer->position.table, framer->next, framer->end);

	framer_advance(framer, end, 0);
	if (end < framer->end)
		framer->position.skipping = SKIPPING_NOTHING;
}

/* NULs, which a file has that was truncated under its writer, are the framer's to report. */
static bool
is_at_nuls(Framer *framer)
{
	while (framer->position.skipping == SKIPPING_NULS && framer->next < framer->end)
	{
		if (*framer->next == '\0')
			framer_advance(framer, framer->next + 1, 0);
		else
			framer->position.skipping = SKIPPING_NOTHING;
	}
	return framer->next < framer->end && *framer->next == '\0';
}

static TableStep
next_in_table(TableReader *reader, Framer *framer, Record *record)
{
	Position *position = &framer->position;
	TableHeader header;
	TableRow row;

	if (position->skipping == SKIPPING_LINE)
		skip_long_line(framer);

	while (!is_at_nuls(framer))
	{
		LineType type;

		if (!reader->has_surveyed)
			survey(framer, reader->fields);
		reader->has_surveyed = true;

		type = look_at_line(framer, reader->fields, &row, &header);
		note_habits(type, &row, reader->fields, &position->table);
		switch (type)
		{
			case LINE_UNFINISHED:
				return TABLE_NEEDS_TEXT;
			case LINE_JSON:
				return TABLE_NOT_HERE;
			case LINE_HEADER:
				if (begin_table(reader, framer, &header, record))
					return TABLE_HAS_RECORD;
				continue;
			case LINE_TYPES:
			case LINE_FILLER:
				framer_advance(framer, row.next, row.newlines);
				continue;
			case LINE_ROW:
				*record = record_of_row(&row, reader->fields, position);
				break;
			case LINE_BAD_QUOTE:
				*record =
					refusal(position->lines + 1,
							"a quote is not closed, or one within a quoted cell is not doubled");
				break;
			case LINE_TOO_LONG:
				*record = (Record){.type = RECORD_TOO_LONG, .line = position->lines + 1};
				position->skipping = SKIPPING_LINE;
				break;
		}
		framer_advance(framer, row.next, row.newlines);
		return TABLE_HAS_RECORD;
	}
	return TABLE_NOT_HERE;
}

/* Move to the start of the next line that is not blank.  Returns false if that is JSON. */
static bool
find_text(Framer *framer)
{
	const char *c = without_byte_order_mark((Span){framer->next, framer->end - framer->next}).data;

	for (; c < framer->end && is_one_of(*c, " \t\r\n,"); c++)
	{
		if (*c == '\n')
			framer_advance(framer, c + 1, 1);
	}
	return c < framer->end && !is_one_of(*c, "{[]");
}

static bool
find_header(const TableReader *reader, Framer *framer, TableHeader *header)
{
	Framer text = *framer;

	if (is_at_start(framer))
	{
		/* A new file may go on under the header of the one it replaces, unless it is JSON. */
		if (!find_text(&text) && text.next < text.end)
			framer->position.table = (TableLayout){0};
		return table_header_after_title(framer, reader->fields, header);
	}
	return framer->position.table.separator == '\0' && !reader->only_from_start &&
		   framer->position.skipping == SKIPPING_NOTHING && find_text(framer) &&
		   table_header_at(framer, reader->fields, header);
}

/* The framer would pass over the commas that begin a header, before the rest of it has come. */
static bool
is_first_line_unfinished(const Framer *framer)
{
	Framer text = *framer;

	return is_at_start(framer) && !framer->is_final && find_text(&text) &&
		   (size_t) (framer->end - framer->next) <= framer->max_record_bytes &&
		   *text.next != '\0' && memchr(framer->next, '\n', framer->end - framer->next) == NULL;
}

/* As framer_next(), for what belongs to a table.  Call it through table_next(). */
TableStep
table_step(TableReader *reader, Framer *framer, Record *record)
{
	MemoryContext caller = MemoryContextSwitchTo(reader->memory);
	TableHeader header;
	TableStep step;

	if (find_header(reader, framer, &header) && begin_table(reader, framer, &header, record))
		step = TABLE_HAS_RECORD;
	else if (framer->position.table.separator != '\0')
		step = next_in_table(reader, framer, record);
	else
		step = is_first_line_unfinished(framer) ? TABLE_NEEDS_TEXT : TABLE_NOT_HERE;

	MemoryContextSwitchTo(caller);
	return step;
}

/* How many bytes of a file's start come before its first row; 0 if it begins with no header. */
int
table_header_length(Span start, const JsonField *fields)
{
	Framer framer = {
		.next = start.data, .end = start.data + start.length, .max_record_bytes = start.length};
	TableHeader header;
	TableRow row;
	LineType type;

	if (fields == NULL || !table_header_after_title(&framer, fields, &header) ||
		header.problem != NULL)
		return 0;

	framer_advance(&framer, header.next, header.newlines);
	framer.position.table = header.layout;
	while ((type = look_at_line(&framer, fields, &row, &header)) == LINE_TYPES ||
		   type == LINE_FILLER)
		framer_advance(&framer, row.next, row.newlines);
	return (int) framer.position.offset;
}
