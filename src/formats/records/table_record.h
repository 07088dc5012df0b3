/*
 * table_record.h
 *	  Writes a row of a table as the JSON object that it stands for.
 */
#ifndef CRABTEL_TABLE_RECORD_H
#define CRABTEL_TABLE_RECORD_H

#include "lib/stringinfo.h"

#include "formats/json/json_schema.h"
#include "formats/records/table_row.h"

extern void table_note_habits(const TableRow *row, const JsonField *fields, TableLayout *layout);
extern const char *table_write_record(const TableRow *row, const JsonField *fields,
									  const TableLayout *layout, StringInfo object);

#endif
