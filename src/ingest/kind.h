/*
 * kind.h
 *	  A kind of record: its decoder, joined to its store.
 */
#ifndef CRABTEL_KIND_H
#define CRABTEL_KIND_H

#include "base/span.h"
#include "formats/records/framer.h"
#include "storage/common/store.h"

#define MAX_DOCUMENT_BYTES ((size_t) 128 * 1024 * 1024)

struct Intake;

/*
 * A batch of records runs in one memory context and one subtransaction, with
 * SPI connected, as the extension's owner.  It may be rolled back and run again
 * in halves.
 */
typedef struct Kind
{
	const char *name;
	size_t max_record_bytes;
	bool shares_a_log;		 /* it may be mixed with text, and wrapped by a container runtime */
	bool keeps_records;		 /* its batch refers to what take() allocated */
	bool is_snapshots;		 /* each record outdates the one before, so a stream may skip some */
	bool may_be_binary;		 /* so only a byte-order mark tells UTF-16 */
	bool has_fleeting_files; /* they come and go with what they describe, and leave no gap */

	const Store *store; /* where its records go, if each becomes a row */

	bool takes_tables;		 /* CSV and TSV, whose header names the keys of its records */
	const JsonField *fields; /* those keys, unless they are the store's columns */

	/* Returns NULL, or why the record is rejected.  That must never quote the record. */
	const char *(*take)(struct Intake *intake, void *batch, const Record *record);

	/* Either a kind stores each batch as it ends, */
	void *(*begin)(struct Intake *intake);
	void (*finish)(struct Intake *intake, void *batch);

	/* or it gathers records in memory, and may write them between batches. */
	void *(*gather)(struct Intake *intake);
	void (*write_gathered)(struct Intake *intake, bool is_last);

	/* A kind with this takes its input whole, and is polled rather than followed. */
	void (*take_document)(struct Intake *intake, Span document);
	const struct Listing *listing;
	const char *accept;
	const char *usual_path; /* for a URL that has no path */
	bool needs_usual_path;	/* and for one whose path does not end in it */

	/* Optional.  The first page, without a previous one; NULL after the last. */
	char *(*page_url)(const char *location, const char *previous_url, Span previous_page);
} Kind;

extern const Kind cloudevent_kind;
extern const Kind crabbox_kind;
extern const Kind forkd_audit_kind;
extern const Kind forkd_metering_kind;
extern const Kind forkd_vitals_kind;
extern const Kind gempba_kind;
extern const Kind mitos_kind;
extern const Kind otlp_kind;
extern const Kind pandastack_kind;
extern const Kind pandastack_events_kind;
extern const Kind prometheus_kind;

extern Kind kind_of_store(const Store *store);
extern const Kind *kind_named(const char *name);

/* The keys of its records, or NULL if it takes no tables. */
static inline const JsonField *
kind_table_fields(const Kind *kind)
{
	if (!kind->takes_tables)
		return NULL;
	return kind->fields ? kind->fields : kind->store->columns;
}

#endif
