/*
 * log.h
 *	  Append-only logs: one way in, for INSERT, COPY and ingest alike.
 */
#ifndef CRABTEL_LOG_H
#define CRABTEL_LOG_H

#include "access/tupdesc.h"

#include "formats/json/json_fields.h"
#include "pg/query.h"

#define LOG_MAX_COLUMNS 20
#define LOG_MAX_ID_BYTES 255

/* Over 30 years. */
#define LOG_MAX_MILLISECONDS INT64CONST(1000000000000)

/* Every log begins with these. */
#define LOG_TS 0
#define LOG_WORKSPACE 1
#define LOG_FIRST_COLUMNS                                                                          \
	[LOG_TS] = {"ts", VALUE_TIME, "time", .is_required = true}, [LOG_WORKSPACE] = {                \
																	"workspace_id", VALUE_TEXT,    \
																	.max = LOG_MAX_ID_BYTES}

typedef struct LogEntry
{
	Datum values[LOG_MAX_COLUMNS];
	bool nulls[LOG_MAX_COLUMNS];
	const void *rules; /* what the log's read_rules() gave, while it is sanitized */
} LogEntry;

/*
 * The columns are also the keys of its JSON lines, and say most of what to
 * sanitize.  A text with a "max" is an id, and is refused if it is longer.  Other
 * texts are cut.
 */
typedef struct Log
{
	const char *name;		  /* of the public view, and of the private table */
	const JsonField *columns; /* in order; the table has stored_at after them */
	int long_text;			  /* a column that "sanitize" cuts in its own way, or 0 */

	/* Optional.  Returns why the entry is refused, or NULL.  A clean entry must stay as it is. */
	const char *(*sanitize)(LogEntry *entry);

	/* Optional.  Takes an array of the table's rows, and does more than insert them. */
	KeptQuery *store;

	/* Optional.  Reads what an admin has set for "sanitize", once for each writer. */
	const void *(*read_rules)(void);

	/* "store" only passes over rows that are there already, so a batch of new ones needs none. */
	bool only_skips_known;

	bool is_never_shipped;
} Log;

typedef struct LogWriter LogWriter;

extern LogWriter *log_open(const Log *log);
extern const char *log_append(LogWriter *writer, LogEntry *entry);
extern int64 log_close(LogWriter *writer);
extern int log_check_columns(const Log *log, TupleDesc row_type);

/* For decoders and sanitizers. */
extern const char *entry_sanitize(const Log *log, LogEntry *entry);
extern void entry_clear(LogEntry *entry);
extern void entry_set(LogEntry *entry, int column, Datum value);
extern void entry_cut_text(LogEntry *entry, int column, int max_bytes);

#endif
