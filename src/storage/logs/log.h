/*
 * log.h
 *	  Append-only logs: one way in, for INSERT, COPY and ingest alike.
 */
#ifndef CRABTEL_LOG_H
#define CRABTEL_LOG_H

#include "access/tupdesc.h"

#include "pg/query.h"
#include "storage/common/store.h"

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
 * A log is a private table of the store's name, with stored_at after its columns.
 * Those say most of what to sanitize: a text with a "max" is an id, and is refused
 * if it is longer.  Other texts are cut.
 */
typedef struct Log
{
	int long_text; /* a column that "sanitize" cuts in its own way, or 0 */

	/* Optional.  Returns why the entry is refused, or NULL.  A clean entry must stay as it is. */
	const char *(*sanitize)(LogEntry *entry);

	/* Optional.  Takes an array of the table's rows, and does more than insert them. */
	KeptQuery *store_batch;

	/* Optional.  Reads what an admin has set for "sanitize", once for each writer. */
	const void *(*read_rules)(void);

	/* "store_batch" only skips known rows, so a batch of new ones can do without it. */
	bool only_skips_known;

} Log;

typedef struct LogWriter LogWriter;

extern LogWriter *log_open(const Store *store);
extern const char *log_append(LogWriter *writer, LogEntry *entry);
extern int64 log_close(LogWriter *writer);
extern int log_check_columns(const Store *store, TupleDesc row_type);

/* For decoders and sanitizers. */
extern const char *entry_sanitize(const Store *store, LogEntry *entry);
extern void entry_clear(LogEntry *entry);
extern void entry_set(LogEntry *entry, int column, Datum value);
extern void entry_cut_text(LogEntry *entry, int column, int max_bytes);

#endif
