/*
 * framer.h
 *	  Cuts UTF-8 text into JSON objects and other lines.
 */
#ifndef CRABTEL_FRAMER_H
#define CRABTEL_FRAMER_H

#include "formats/records/table_layout.h"

/* These numbers are stored with a file's position. */
typedef enum Skipping
{
	SKIPPING_NOTHING = 0,
	SKIPPING_LINE = 1,
	SKIPPING_NULS = 2,
} Skipping;

/* All that is needed to go on from between two records. */
typedef struct Position
{
	int64 offset;
	int64 lines;	   /* newlines before it */
	Skipping skipping; /* the rest of something that was rejected */
	TableLayout table; /* the one that it is in */
} Position;

typedef enum RecordType
{
	RECORD_OBJECT, /* its brackets match; it may still be invalid JSON */
	RECORD_TEXT,
	RECORD_CUT_OFF,
	RECORD_TOO_LONG,
	RECORD_NULS,
	RECORD_REFUSED, /* a line of a table; "data" is the reason */
} RecordType;

typedef struct Record
{
	RecordType type;
	const char *data;
	size_t length;
	int64 line;
	bool from_container_log;
} Record;

/* A copy of a framer is a bookmark. */
typedef struct Framer
{
	const char *next;
	const char *end;
	bool is_final; /* nothing will follow "end" */
	size_t max_record_bytes;
	Position position; /* of "next" */
} Framer;

extern bool framer_next(Framer *framer, Record *record);

static inline void
framer_advance(Framer *framer, const char *to, int64 newlines)
{
	framer->position.offset += to - framer->next;
	framer->position.lines += newlines;
	framer->next = to;
}

#endif
