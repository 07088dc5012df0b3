/*
 * table_header.h
 *	  Tells the header of a table, and finds the column of each field in it.
 */
#ifndef CRABTEL_TABLE_HEADER_H
#define CRABTEL_TABLE_HEADER_H

#include "formats/json/json_schema.h"
#include "formats/records/table_row.h"

typedef struct TableHeader
{
	TableLayout layout;
	const char *problem; /* why it is refused, or NULL */
	int64 line;
	const char *next; /* where its first row begins */
	int64 newlines;	  /* from the framer to there */
} TableHeader;

extern bool table_header_at(const Framer *framer, const JsonField *fields, TableHeader *header);
extern bool table_header_after_title(const Framer *framer, const JsonField *fields,
									 TableHeader *header);
extern bool table_row_is_dated(const TableRow *row, const TableLayout *layout,
							   const JsonField *fields);
extern char table_declared_separator(Span line);
extern char *table_expected_columns(const JsonField *fields);

#endif
