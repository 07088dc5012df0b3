/*
 * table_row.h
 *	  Cuts one row of CSV or TSV into cells.
 */
#ifndef CRABTEL_TABLE_ROW_H
#define CRABTEL_TABLE_ROW_H

#include "base/span.h"
#include "formats/records/framer.h"

typedef struct Cell
{
	Span text; /* within its quotes, where a quote is still doubled */
	bool is_quoted;
} Cell;

typedef enum RowScan
{
	ROW_WHOLE,
	ROW_UNFINISHED,
	ROW_BAD_QUOTE, /* the row is then only its first line */
	ROW_TOO_LONG,  /* the row is then the start of a line */
} RowScan;

typedef struct TableRow
{
	Span text;		  /* without a byte-order mark, or the end of its last line */
	const char *next; /* where the next row begins */
	int64 newlines;	  /* before that */
	int count;		  /* of the cells that are kept */
	int filled_count; /* up to the last that is not blank, which may be one past those */
	Cell cells[TABLE_MAX_COLUMNS];
} TableRow;

extern RowScan table_row_scan(const Framer *framer, const TableLayout *layout, TableRow *row);
extern const char *table_line_end(const TableLayout *layout, const char *start, const char *limit);
extern Span without_padding(Span text);

/* Columns count from 1.  One that the row lacks is empty. */
static inline Cell
table_row_cell(const TableRow *row, int column)
{
	return column >= 1 && column <= row->count ? row->cells[column - 1] : (Cell){{"", 0}, false};
}

/* Is it TSV as databases write it?  Spreadsheets end lines otherwise, and R quotes names. */
static inline bool
table_is_bare_tsv(const TableLayout *layout)
{
	return layout->separator == '\t' &&
		   !table_has_habit(layout, HABIT_CR_LINES | HABIT_CRLF_LINES | HABIT_QUOTED_NAMES);
}

#endif
