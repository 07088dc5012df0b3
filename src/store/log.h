/*
 * log.h
 *	  Append-only logs: one way in, for INSERT, COPY and ingest alike.
 */
#ifndef CRABTEL_LOG_H
#define CRABTEL_LOG_H

#include "fmgr.h"

#include "decode/json_fields.h"

#define LOG_MAX_COLUMNS 20

/* Every log begins with these. */
#define LOG_TS 0
#define LOG_WORKSPACE 1

typedef struct LogEntry
{
	Datum values[LOG_MAX_COLUMNS];
	bool nulls[LOG_MAX_COLUMNS];
} LogEntry;

typedef struct Log
{
	const char *name;		  /* of the public view, and of the private table */
	const JsonField *columns; /* in order; the table has stored_at after them */

	/* Returns why the entry is refused, or NULL.  A clean entry must stay as it is. */
	const char *(*sanitize)(LogEntry *entry);
} Log;

typedef struct LogWriter LogWriter;

extern LogWriter *log_open(const Log *log);
extern const char *log_append(LogWriter *writer, LogEntry *entry);
extern void log_close(LogWriter *writer);

extern Datum log_insert_trigger(const Log *log, FunctionCallInfo fcinfo);

/* For decoders and sanitizers. */
extern void entry_clear(LogEntry *entry);
extern void entry_set(LogEntry *entry, int column, Datum value);
extern void entry_cut_text(LogEntry *entry, int column, int max_bytes);

#endif
