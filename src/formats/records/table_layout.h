/*
 * table_layout.h
 *	  What must be remembered of a CSV or TSV table to read its next row.
 */
#ifndef CRABTEL_TABLE_LAYOUT_H
#define CRABTEL_TABLE_LAYOUT_H

#define TABLE_MAX_COLUMNS 512
#define TABLE_MAX_FIELDS 24

/* What a table has shown of the program that wrote it.  These numbers are stored. */
typedef enum TableHabit
{
	HABIT_CR_LINES = 1 << 0,
	HABIT_CRLF_LINES = 1 << 1,
	HABIT_QUOTED_NAMES = 1 << 2,
	HABIT_PADDING = 1 << 3, /* spaces stand around its cells */
	HABIT_DECIMAL_POINT = 1 << 4,
	HABIT_DECIMAL_COMMA = 1 << 5,
	HABIT_ESCAPES = 1 << 6, /* as in COPY's text format */
	HABIT_BARE_BACKSLASH = 1 << 7,
	HABIT_EXACT_WIDTH = 1 << 8, /* a row had as many cells as the header */
} TableHabit;

/* All zero where no header has been seen. */
typedef struct TableLayout
{
	char separator;
	uint16 habits;
	int16 width;					/* the header's cells */
	int16 named_width;				/* without the empty ones at its end */
	int16 column[TABLE_MAX_FIELDS]; /* of each field, from 1; all 0 if the header is refused */
} TableLayout;

struct JsonField;

extern char *table_layout_to_text(const TableLayout *layout, const struct JsonField *fields);
extern TableLayout table_layout_from_text(const char *stored, const struct JsonField *fields);

static inline bool
table_has_habit(const TableLayout *layout, int any_of)
{
	return (layout->habits & any_of) != 0;
}

#endif
