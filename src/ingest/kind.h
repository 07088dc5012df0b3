/*
 * kind.h
 *	  A kind of record: its decoder, joined to its store.
 */
#ifndef CRABTEL_KIND_H
#define CRABTEL_KIND_H

#include "decode/framer.h"

struct Intake;

/* What take() returns for a record that is neither ours nor wrong. */
extern const char RECORD_IGNORED[];

/*
 * A batch of records runs in one memory context and one subtransaction, with
 * SPI connected, as the extension's owner.  It may be rolled back and run again
 * in halves, so a kind keeps nothing from one batch to the next.
 */
typedef struct Kind
{
	const char *name;
	size_t max_record_bytes;
	bool shares_a_log;		 /* it may be mixed with text, and wrapped by a container runtime */
	bool keeps_records;		 /* its batch refers to what take() allocated */
	bool is_snapshots;		 /* each record outdates the one before, so a stream may skip some */
	bool has_fleeting_files; /* they come and go with what they describe, and leave no gap */

	void *(*begin)(struct Intake *intake);
	/* Returns NULL, or why the record is rejected.  That must never quote the record. */
	const char *(*take)(struct Intake *intake, void *batch, const Record *record);
	void (*finish)(void *batch);
} Kind;

extern const Kind forkd_audit_kind;
extern const Kind gempba_kind;

extern const Kind *kind_named(const char *name);

#endif
