/*
 * table.h
 *	  Reads CSV and TSV with a header, wherever they stand in place of JSON lines.
 */
#ifndef CRABTEL_TABLE_H
#define CRABTEL_TABLE_H

#include "lib/stringinfo.h"

#include "formats/json/json_schema.h"
#include "formats/records/framer.h"

/* Serves one framer.  Set the first group of fields, and zero the rest. */
typedef struct TableReader
{
	const JsonField *fields;
	bool only_from_start; /* the text may be a log, in which no line is a header */
	MemoryContext memory; /* for the records */

	bool has_surveyed;
} TableReader;

typedef enum TableStep
{
	TABLE_HAS_RECORD,
	TABLE_NEEDS_TEXT,
	TABLE_NOT_HERE, /* what comes next is for the framer */
} TableStep;

extern TableStep table_step(TableReader *reader, Framer *framer, Record *record);
extern int table_header_length(Span start, const JsonField *fields);

/* Between two JSON lines this costs a few comparisons. */
static inline TableStep
table_next(TableReader *reader, Framer *framer, Record *record)
{
	if (reader->fields == NULL ||
		(framer->position.table.separator == '\0' && framer->end - framer->next > 1 &&
		 framer->next[0] == '\n' && framer->next[1] == '{'))
		return TABLE_NOT_HERE;
	return table_step(reader, framer, record);
}

#endif
