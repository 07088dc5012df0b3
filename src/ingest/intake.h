/*
 * intake.h
 *	  The one pipeline: text is framed, decoded, sanitized and stored.
 */
#ifndef CRABTEL_INTAKE_H
#define CRABTEL_INTAKE_H

#include "nodes/pg_list.h"

#include "base/id_table.h"
#include "ingest/kind.h"
#include "storage/logs/log.h"

/* How much text is worth one batch. */
#define INTAKE_BATCH_BYTES (1024 * 1024)

/* How a source came by a document. */
typedef struct Poll
{
	bool has_failed; /* the document is then the pages before that, if any */
	int64 took_ms;
	const char *content_type;
	int64 series_limit;
} Poll;

/* Lives within one transaction.  Set the first group of fields, and zero the rest. */
typedef struct Intake
{
	const Kind *kind;
	const char *source;
	const char *file;	   /* optional */
	const char *workspace; /* for records that name none; the caller has checked it */
	Oid role;			   /* who may name other workspaces; invalid for nobody */
	TimestampTz began_at;  /* when a document was asked for */
	const Poll *poll;	   /* NULL if it came by hand */

	int64 accepted;
	int64 rejected;
	int64 ignored;
	bool knows_format;		/* a record was of the kind, even if it was rejected */
	int64 past_retention;	/* among the accepted */
	const char *unreadable; /* why a document could not be read to its end */
	void *gathered;			/* the kind's */
	List *rejects;			/* the first ones */
	Id allowed_workspace;
} Intake;

typedef struct Reject
{
	int64 line;
	char *reason;
} Reject;

extern void intake_take(Intake *intake, const char *data, size_t length, bool is_final,
						Position *position);
extern void intake_take_document(Intake *intake, Span document);
extern void intake_take_records(Intake *intake, const List *records);
extern int intake_wanted_bytes(const Kind *kind, int unread);
extern void intake_reject(Intake *intake, int64 line, const char *reason);
extern void intake_finish(Intake *intake);

/* What a kind's take() returns for a record that is neither ours nor wrong. */
extern const char RECORD_IGNORED[];

/* For kinds that fill a log. */
extern void *intake_open_log(Intake *intake);
extern void intake_close_log(Intake *intake, void *writer);

/* For kinds.  These return why the record is rejected, or NULL. */
extern const char *intake_assign_workspace(Intake *intake, const char **workspace);
extern const char *intake_append_entry(Intake *intake, LogWriter *writer, LogEntry *entry);

static inline bool
intake_has_only_rejected(const Intake *intake)
{
	return intake->accepted == 0 && intake->rejected > 0;
}

#endif
