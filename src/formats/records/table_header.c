/*
 * table_header.c
 *	  Tells the header of a table, and finds the column of each field in it.
 *
 * A header is a line that names at least two fields.  The separator is the one that makes
 * it name the most, so nothing is guessed from the rows.
 */
#include "postgres.h"

#include <ctype.h>

#include "lib/stringinfo.h"

#include "base/characters.h"
#include "formats/records/table_header.h"

#define USUAL_SEPARATORS ",;\t|"
#define MIN_NAMED_FIELDS 2
#define MAX_HEADER_BYTES 16384
#define MAX_TITLE_LINES 50

/* Every line that is no record is tried as a header, so what one try may read is bounded. */
#define MAX_HEADER_LINES 8

/* A custom field, such as a log line's message, is not stored. */
static bool
is_column(const JsonField *field)
{
	return field->type != VALUE_CUSTOM;
}

/* "Sandbox ID", "sandboxId" and "#sandbox-id" all spell sandbox_id. */
static bool
spells(Span name, const char *key)
{
	if (key == NULL)
		return false;

	for (size_t i = 0; i < name.length; i++)
	{
		if (is_one_of(name.data[i], " \t\r\n_-.#'`\xc2\xa0"))
			continue;
		key += *key == '_';
		if (*key == '\0' || pg_ascii_tolower(name.data[i]) != (unsigned char) *key++)
			return false;
	}
	return *key == '\0';
}

/* The first column after "after" that has this name, or 0. */
static int
find_column(const TableRow *row, const char *key, int after)
{
	for (int i = after; i < row->count; i++)
	{
		if (spells(row->cells[i].text, key))
			return i + 1;
	}
	return 0;
}

/* As the end of a message. */
char *
table_expected_columns(const JsonField *fields)
{
	StringInfoData text;

	initStringInfo(&text);
	for (const JsonField *field = fields; field->key != NULL; field++)
	{
		if (is_column(field))
			appendStringInfo(&text, "%s%s%s", text.len > 0 ? ", " : "the columns are ", field->key,
							 field->is_required ? " (required)" : "");
	}
	return text.data;
}

/* Excel's "sep=;".  Returns 0 for any other line. */
char
table_declared_separator(Span line)
{
	if (span_starts_with(line, "\""))
		line = (Span){line.data + 1, line.length - 1};
	if (line.length < 5 || pg_strncasecmp(line.data, "sep=", 4) != 0 || line.data[4] == '"' ||
		!(line.data[4] == '\t' || (line.data[4] > ' ' && line.data[4] <= '~')))
		return '\0';
	return line.data[4];
}

/* Has the row a digit where its time belongs?  No header, title or note has. */
bool
table_row_is_dated(const TableRow *row, const TableLayout *layout, const JsonField *fields)
{
	int field = 0;
	Span time;

	while (field < TABLE_MAX_FIELDS && fields[field].key != NULL &&
		   fields[field].type != VALUE_TIME)
		field++;
	if (field == TABLE_MAX_FIELDS || row->count < layout->named_width)
		return false;

	time = table_row_cell(row, layout->column[field]).text;
	for (size_t i = 0; i < time.length; i++)
	{
		if (isdigit((unsigned char) time.data[i]))
			return true;
	}
	return false;
}

/* Returns how many fields the row names. */
static int
map_columns(const TableRow *row, const JsonField *fields, TableLayout *layout)
{
	int named = 0;

	for (int i = 0; i < TABLE_MAX_FIELDS && fields[i].key != NULL; i++)
	{
		int column = is_column(&fields[i]) ? find_column(row, fields[i].key, 0) : 0;

		if (column == 0 && is_column(&fields[i]))
			column = find_column(row, fields[i].alias, 0);
		layout->column[i] = (int16) column;
		named += column != 0;
	}
	return named;
}

static const char *
problem_of(const TableRow *row, const JsonField *fields, const TableLayout *layout)
{
	if (row->filled_count > TABLE_MAX_COLUMNS)
		return psprintf("the header has more than %d columns", TABLE_MAX_COLUMNS);

	for (int i = 0; i < TABLE_MAX_FIELDS && fields[i].key != NULL; i++)
	{
		int column = layout->column[i];

		if (column == 0 && fields[i].is_required)
			return psprintf("the header lacks \"%s\"; %s", fields[i].key,
							table_expected_columns(fields));
		if (column != 0 &&
			find_column(row,
						spells(row->cells[column - 1].text, fields[i].key) ? fields[i].key
																		   : fields[i].alias,
						column) != 0)
			return psprintf("the header has \"%s\" twice; remove or rename one", fields[i].key);
	}
	return NULL;
}

static bool
has_number(const TableRow *row)
{
	for (int i = 0; i < row->count; i++)
	{
		Span text = without_padding(row->cells[i].text);

		if (text.length > 0 && isdigit((unsigned char) text.data[0]))
			return true;
	}
	return false;
}

static uint16
habits_of_names(const TableRow *row)
{
	uint16 habits = 0;

	for (int i = 0; i < row->count; i++)
	{
		const Cell *cell = &row->cells[i];

		if (cell->is_quoted)
			habits |= HABIT_QUOTED_NAMES;
		else if (without_padding(cell->text).length < cell->text.length)
			habits |= HABIT_PADDING;
	}
	return habits;
}

/* Narrow the framer to what a header may span.  Returns false if its first line is not in that. */
static bool
narrow(Framer *framer, uint16 *line_habit)
{
	const TableLayout any_ending = {.habits = HABIT_CR_LINES};
	const char *limit = framer->next + Min(framer->end - framer->next, MAX_HEADER_BYTES);
	const char *first = table_line_end(&any_ending, framer->next, limit);
	const char *c = first;

	while (c < limit && *c == '\r')
		c++;
	if (c == limit && !(limit == framer->end && framer->is_final))
		return false;
	if (c < limit && *c == '\n')
		*line_habit = c > framer->next && c[-1] == '\r' ? HABIT_CRLF_LINES : 0;
	else
		*line_habit = c > first ? HABIT_CR_LINES : 0;

	for (int i = 0; i < MAX_HEADER_LINES && c < limit; i++)
		c = table_line_end(&any_ending, c + 1, limit);
	c += c < limit;
	framer->is_final &= c == framer->end;
	framer->end = c;
	return true;
}

static bool
read_header(Framer framer, const JsonField *fields, const char *separators, TableHeader *header)
{
	int most_named = MIN_NAMED_FIELDS - 1;
	bool is_found = false;
	uint16 line_habit;
	TableRow row;

	if (!narrow(&framer, &line_habit))
		return false;

	for (const char *separator = separators; *separator != '\0'; separator++)
	{
		TableLayout layout = {*separator, line_habit | HABIT_QUOTED_NAMES,
							  .width = TABLE_MAX_COLUMNS};
		const char *problem;
		int named;

		if (table_row_scan(&framer, &layout, &row) != ROW_WHOLE ||
			(named = map_columns(&row, fields, &layout)) <= most_named)
			continue;

		/* A row whose cells happen to be names must not end its table. */
		problem = problem_of(&row, fields, &layout);
		if (problem != NULL && has_number(&row))
			continue;
		if (problem != NULL)
			memset(layout.column, 0, sizeof(layout.column));

		layout.habits = line_habit | habits_of_names(&row);
		layout.width = (int16) row.count;
		layout.named_width = (int16) Min(row.filled_count, row.count);
		*header = (TableHeader){layout, problem, framer.position.lines + 1, row.next, row.newlines};
		most_named = named;
		is_found = true;
	}
	return is_found;
}

/* Is the next line a header? */
bool
table_header_at(const Framer *framer, const JsonField *fields, TableHeader *header)
{
	return read_header(*framer, fields, USUAL_SEPARATORS, header);
}

/* Rows above their header, as sort leaves them, must not be passed over as a title. */
static bool
has_rows(Framer title, const JsonField *fields, const TableLayout *layout)
{
	TableRow row;

	for (title.is_final = true; title.next < title.end; title.next = row.next)
	{
		table_row_scan(&title, layout, &row);
		if (table_row_is_dated(&row, layout, fields) &&
			row.filled_count > layout->named_width / 2 && row.filled_count > 1)
			return true;
	}
	return false;
}

/* Is there a header after the lines of a title?  One that is refused counts if no better follows.
 */
bool
table_header_after_title(const Framer *framer, const JsonField *fields, TableHeader *header)
{
	const TableLayout any_ending = {.habits = HABIT_CR_LINES};
	char separators[] = USUAL_SEPARATORS "\0";
	Framer ahead = *framer;
	bool is_found = false;

	for (int lines = 0; lines <= MAX_TITLE_LINES; lines++, ahead.position.lines++)
	{
		const char *end = table_line_end(&any_ending, ahead.next, ahead.end);
		Span line = without_byte_order_mark((Span){ahead.next, end - ahead.next});
		Framer title = *framer;
		TableHeader found;

		if (memmem(line.data, line.length, "{\"", 2) != NULL ||
			span_starts_with(without_padding(line), "{"))
			break;
		if (table_declared_separator(line) != '\0')
			separators[strlen(USUAL_SEPARATORS)] = table_declared_separator(line);
		else if (read_header(ahead, fields, separators, &found) && (!is_found || !found.problem))
		{
			title.end = ahead.next;
			if (has_rows(title, fields, &found.layout))
				break;
			*header = found;
			header->newlines += lines;
			is_found = true;
			if (found.problem == NULL)
				break;
		}
		if (end == ahead.end)
			break;
		ahead.next = end + 1;
	}
	return is_found;
}
