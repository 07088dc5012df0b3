/*
 * table_row.c
 *	  Cuts one row of CSV or TSV into cells.
 *
 * Quotes are those of RFC 4180, and count only at the start of a cell.  The server's own
 * reader in COPY will not do: it raises errors, and an open quote swallows all that follows.
 * Here a row may span lines only if it then fits its header, and otherwise costs one line.
 */
#include "postgres.h"

#include "base/characters.h"
#include "formats/records/table_row.h"

#define NO_BREAK_SPACE "\xc2\xa0"

typedef struct Scanner
{
	const TableLayout *layout;
	const char *limit;
	bool is_final;		  /* nothing will follow "limit" */
	bool may_grow;		  /* more of the row may still arrive */
	const char *next;	  /* the start of a cell, or after one, its end */
	const char *line_end; /* of the line that "next" is in */
	int64 newlines;
} Scanner;

Span
without_padding(Span text)
{
	for (size_t before = 0; text.length != before && text.length > 0;)
	{
		size_t lead =
			is_one_of(text.data[0], " \t") ? 1 : span_starts_with(text, NO_BREAK_SPACE) * 2;

		before = text.length;
		text = (Span){text.data + lead, text.length - lead};
		if (text.length >= 1 && is_one_of(text.data[text.length - 1], " \t"))
			text.length--;
		else if (text.length >= 2 && memcmp(text.data + text.length - 2, NO_BREAK_SPACE, 2) == 0)
			text.length -= 2;
	}
	return text;
}

/* The last byte of the line's ending, or "limit". */
const char *
table_line_end(const TableLayout *layout, const char *start, const char *limit)
{
	const char *c = start;

	if (!table_has_habit(layout, HABIT_CR_LINES))
	{
		c = memchr(start, '\n', limit - start);
		return c ? c : limit;
	}
	while (c < limit && *c != '\r' && *c != '\n')
		c++;
	return c + (limit - c > 1 && c[0] == '\r' && c[1] == '\n');
}

/* Python on Windows ends lines with two carriage returns. */
static const char *
before_returns(const char *start, const char *end)
{
	while (end > start && end[-1] == '\r')
		end--;
	return end;
}

static const char *
closing_quote(const char *c, const char *limit)
{
	while ((c = memchr(c, '"', limit - c)) != NULL && c + 1 < limit && c[1] == '"')
		c += 2;
	return c;
}

/* In TSV without quoting, a text may begin and end with quotes of its own. */
static bool
needs_quotes(Span text)
{
	for (size_t i = 0; i < text.length; i++)
	{
		if (is_one_of(text.data[i], "\"\t\r\n"))
			return true;
	}
	return text.length == 0;
}

/* Moves the scanner only if the cell is whole. */
static RowScan
scan_quoted(Scanner *scanner, const char *quote, bool may_span_lines, Cell *cell)
{
	const TableLayout *layout = scanner->layout;
	const char *close =
		closing_quote(quote + 1, may_span_lines ? scanner->limit : scanner->line_end);
	Scanner after = *scanner;

	if (close == NULL)
		return may_span_lines && scanner->may_grow ? ROW_UNFINISHED : ROW_BAD_QUOTE;

	for (; after.line_end < close; after.newlines++)
		after.line_end = table_line_end(layout, after.line_end + 1, after.limit);
	if (after.line_end == after.limit && !after.is_final)
		return after.may_grow ? ROW_UNFINISHED : ROW_BAD_QUOTE;

	after.next = close + 1;
	while (after.next < after.line_end && is_one_of(*after.next, " \r"))
		after.next++;
	*cell = (Cell){{quote + 1, close - quote - 1}, true};
	if ((after.next < after.line_end && *after.next != layout->separator) ||
		(table_is_bare_tsv(layout) && !needs_quotes(cell->text)))
		return ROW_BAD_QUOTE;

	*scanner = after;
	return ROW_WHOLE;
}

static RowScan
scan_cell(Scanner *scanner, bool may_span_lines, Cell *cell)
{
	const char *start = scanner->next;
	const char *c = start;

	while (c < scanner->line_end && *c == ' ')
		c++;
	if (c < scanner->line_end && *c == '"')
	{
		RowScan scan = scan_quoted(scanner, c, may_span_lines, cell);

		if (scan != ROW_BAD_QUOTE || scanner->layout->separator != '\t')
			return scan;
	}

	c = memchr(c, scanner->layout->separator, scanner->line_end - c);
	scanner->next = c ? c : scanner->line_end;
	*cell = (Cell){{start, (c ? c : before_returns(start, scanner->line_end)) - start}, false};
	return ROW_WHOLE;
}

static RowScan
scan_cells(Scanner *scanner, bool may_span_lines, TableRow *row)
{
	row->count = row->filled_count = 0;
	for (;; scanner->next++)
	{
		Cell cell;
		RowScan scan =
			scan_cell(scanner, may_span_lines && row->count < scanner->layout->width, &cell);

		if (scan != ROW_WHOLE)
			return scan;

		if (row->count < TABLE_MAX_COLUMNS)
			row->cells[row->count] = cell;
		if (without_padding(cell.text).length > 0)
			row->filled_count = row->count + 1;
		row->count += row->count < TABLE_MAX_COLUMNS;
		if (scanner->next == scanner->line_end)
			return ROW_WHOLE;
	}
}

/* Look at the row that the framer stands before. */
RowScan
table_row_scan(const Framer *framer, const TableLayout *layout, TableRow *row)
{
	size_t left = framer->end - framer->next;
	Span text =
		without_byte_order_mark((Span){framer->next, Min(left, framer->max_record_bytes + 1)});
	bool sees_end = left <= framer->max_record_bytes;
	Scanner first_line = {.layout = layout,
						  .limit = text.data + text.length,
						  .is_final = sees_end && framer->is_final,
						  .may_grow = sees_end && !framer->is_final,
						  .next = text.data,
						  .line_end = table_line_end(layout, text.data, text.data + text.length)};
	Scanner scanner = first_line;
	bool has_ending;
	RowScan scan;

	row->count = row->filled_count = 0;
	if (scanner.line_end == scanner.limit && !scanner.is_final)
		scan = scanner.may_grow ? ROW_UNFINISHED : ROW_TOO_LONG;
	else
		scan = scan_cells(&scanner, !table_has_habit(layout, HABIT_ESCAPES), row);

	if (scan != ROW_UNFINISHED && scanner.newlines > 0 &&
		(scan != ROW_WHOLE || row->count < layout->named_width ||
		 row->filled_count > layout->width))
	{
		scanner = first_line;
		scan = scan_cells(&scanner, false, row);
	}

	has_ending = scanner.line_end < scanner.limit;
	row->text = (Span){text.data, before_returns(text.data, scanner.line_end) - text.data};
	row->next = scanner.line_end + has_ending;
	row->newlines = scanner.newlines + has_ending;
	return scan;
}
