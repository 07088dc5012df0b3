/*
 * table_record.c
 *	  Writes a row of a table as the JSON object that it stands for.
 *
 * The kinds then read it like any other, so both forms give the same rows and rejects.
 * Only what is peculiar to tables is settled here: quotes, escapes, the code page, and
 * the decimal mark.
 */
#include "postgres.h"

#include <ctype.h>

#include "base/characters.h"
#include "formats/records/table_number.h"
#include "formats/records/table_record.h"
#include "formats/text/utf8.h"

/* What COPY and ClickHouse write after a backslash, and what each stands for. */
#define ESCAPE_LETTERS "\\'bfnrtv0"
#define ESCAPED_BYTES "\\'\b\f\n\r\t\v\0"

/* The digits of a Unix time in seconds. */
#define TIME_DIGITS 10

static bool
is_number(const JsonField *field)
{
	return field->type == VALUE_REAL || field->type == VALUE_INTEGER || field->type == VALUE_COUNT;
}

static bool
is_null_mark(Cell cell)
{
	return !cell.is_quoted && span_is(cell.text, "\\N");
}

/* Is the backslash at this place that of a Windows path, as in C:\temp? */
static bool
follows_drive(Span text, size_t at)
{
	return at >= 2 && text.data[at - 1] == ':' && isupper((unsigned char) text.data[at - 2]) &&
		   (at == 2 || is_one_of(text.data[at - 3], " =\"")) && text.data[at + 1] != '\\';
}

static bool
has_bare_backslash(Span text, bool may_be_path)
{
	for (size_t i = 0; i < text.length; i++)
	{
		if (text.data[i] != '\\')
			continue;
		if (i + 1 == text.length || !is_one_of(text.data[i + 1], ESCAPE_LETTERS) ||
			(may_be_path && follows_drive(text, i)))
			return true;
		i++;
	}
	return false;
}

/* Learn from a row how its table writes numbers and backslashes. */
void
table_note_habits(const TableRow *row, const JsonField *fields, TableLayout *layout)
{
	if (row->count == layout->width)
		layout->habits |= HABIT_EXACT_WIDTH;
	if (row->filled_count > layout->width)
		return;

	for (int i = 0; i < TABLE_MAX_FIELDS && fields[i].key != NULL; i++)
	{
		if (is_number(&fields[i]) && layout->column[i] != 0)
			layout->habits |=
				table_number_habit(without_padding(table_row_cell(row, layout->column[i]).text));
	}

	if (layout->separator != '\t' || memchr(row->text.data, '\\', row->text.length) == NULL)
		return;
	for (int i = 0; i < row->count; i++)
	{
		if (is_null_mark(row->cells[i]))
			layout->habits |= HABIT_ESCAPES;
		else if (has_bare_backslash(row->cells[i].text, false))
			layout->habits |= HABIT_BARE_BACKSLASH;
	}
}

/* Takes a quoted cell, or one that has no bare backslash. */
static Span
unescape(Span text, char escape)
{
	char *bytes = palloc(text.length);
	size_t length = 0;

	for (size_t i = 0; i < text.length; i++)
	{
		char c = text.data[i];

		if (c == escape && text.data[++i] != escape)
			c = ESCAPED_BYTES[strcspn(ESCAPE_LETTERS, (char[]){text.data[i], '\0'})];
		bytes[length++] = c;
	}
	return (Span){bytes, length};
}

static bool
is_json(Span text)
{
	JsonReader json;

	json_begin(&json, text.data, text.length);
	json_skip(&json);
	return json_end(&json);
}

/* No header says whether TSV has escapes.  Where the rows do not either, the cell must. */
static Span
without_escapes(Span text, const JsonField *field, const TableLayout *layout)
{
	bool is_certain = table_has_habit(layout, HABIT_ESCAPES);
	Span unescaped;

	if (layout->separator != '\t' || memchr(text.data, '\\', text.length) == NULL ||
		has_bare_backslash(text, !is_certain) ||
		(!is_certain &&
		 (!table_is_bare_tsv(layout) || table_has_habit(layout, HABIT_BARE_BACKSLASH))))
		return text;

	unescaped = unescape(text, '\\');
	return is_certain || field->type != VALUE_JSON || is_json(unescaped) || !is_json(text)
			   ? unescaped
			   : text;
}

/* The cell's text in UTF-8, or an empty one if it has no value. */
static Span
value_of(Cell cell, const JsonField *field, const TableLayout *layout)
{
	Span text = cell.text;

	if (is_null_mark(cell))
		return (Span){text.data, 0};
	if (!cell.is_quoted)
		text = without_escapes(text, field, layout);
	else if (memchr(text.data, '"', text.length) != NULL)
		text = unescape(text, '"');
	text = utf8_from_western(text);

	/* A space that slipped in beside an id or a type would make it another one. */
	if (field->type != VALUE_TEXT || (!cell.is_quoted && (table_has_habit(layout, HABIT_PADDING) ||
														  field->max != 0 || field->is_required)))
		text = without_padding(text);
	return text;
}

/* Unlike escape_json(), this takes NULs and needs no terminator. */
static void
write_string(StringInfo object, Span text)
{
	size_t start = 0;

	appendStringInfoChar(object, '"');
	for (size_t i = 0; i < text.length; i++)
	{
		unsigned char c = text.data[i];

		if (c >= ' ' && c != '"' && c != '\\')
			continue;
		appendBinaryStringInfo(object, text.data + start, (int) (i - start));
		appendStringInfo(object, c < ' ' ? "\\u%04x" : "\\%c", c);
		start = i + 1;
	}
	appendBinaryStringInfo(object, text.data + start, (int) (text.length - start));
	appendStringInfoChar(object, '"');
}

static const char *
write_value(StringInfo object, Span text, const JsonField *field, const TableLayout *layout)
{
	char number[TABLE_NUMBER_SIZE];
	NumberReading reading = is_number(field) || field->type == VALUE_TIME
								? table_number_read(text, layout, field->type != VALUE_REAL, number)
								: NUMBER_UNKNOWN;

	if (reading == NUMBER_AMBIGUOUS)
		return psprintf("\"%s\" is ambiguous: its %s may mark thousands or decimals, and the other "
						"rows do not tell; write it as 1234 or 1.2340",
						field->key, memchr(text.data, ',', text.length) ? "comma" : "point");

	if (reading == NUMBER_UNKNOWN)
		write_string(object, text);
	else if (is_number(field))
		appendStringInfoString(object, number);
	else if (strchr(number, 'E') != NULL && strcspn(number, "E") <= TIME_DIGITS)
		return psprintf("\"%s\" has lost digits to an exponent; save the column as whole numbers",
						field->key);
	else
		write_string(object, (Span){number, strlen(number)});
	return NULL;
}

/* An empty last cell may be all that shows of a separator too many further left. */
static bool
fits_header(const TableRow *row, const TableLayout *layout)
{
	return row->count >= layout->named_width && row->filled_count <= layout->width &&
		   (row->count <= layout->width || !table_has_habit(layout, HABIT_EXACT_WIDTH));
}

/* Returns NULL, or why the row is rejected. */
const char *
table_write_record(const TableRow *row, const JsonField *fields, const TableLayout *layout,
				   StringInfo object)
{
	bool has_columns = false;

	for (int i = 0; i < TABLE_MAX_FIELDS; i++)
		has_columns |= layout->column[i] != 0;
	if (!has_columns)
		return "the header above it lacks a required column, or has one twice";
	if (!fits_header(row, layout))
		return psprintf(
			"the header has %d cells, and the row has %d; %s", layout->width, row->count,
			row->count < layout->width ? "it may be cut off"
									   : "put quotes around a cell that holds the separator");

	resetStringInfo(object);
	appendStringInfoChar(object, '{');
	for (int i = 0; i < TABLE_MAX_FIELDS && fields[i].key != NULL; i++)
	{
		Span text = layout->column[i] == 0
						? (Span){"", 0}
						: value_of(table_row_cell(row, layout->column[i]), &fields[i], layout);
		const char *problem;

		if (text.length == 0)
			continue;
		appendStringInfoString(object, object->len > 1 ? ",\"" : "\"");
		appendStringInfoString(object, fields[i].key);
		appendStringInfoString(object, "\":");
		problem = write_value(object, text, &fields[i], layout);
		if (problem != NULL)
			return problem;
	}
	appendStringInfoChar(object, '}');
	return NULL;
}
