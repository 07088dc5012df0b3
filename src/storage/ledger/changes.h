/*
 * changes.h
 *	  The entries of a sandbox's ledger, and their stored form.
 */
#ifndef CRABTEL_CHANGES_H
#define CRABTEL_CHANGES_H

#include "datatype/timestamp.h"
#include "utils/jsonb.h"

#include "base/span.h"

/* These numbers are stored. */
typedef enum ChangeKind
{
	CHANGE_KNOWN,	  /* its first size, labels or template, which also hold for the time before */
	CHANGE_DESCRIBED, /* later ones */
	CHANGE_SEEN,	  /* a sign of life */
	CHANGE_BOOTED,	  /* a row of boot_events */
	CHANGE_COUNTED,	  /* a create that version 1.0 has counted */
	CHANGE_METERED,	  /* the bytes that it had sent when it was first metered */

	/* From here on they set a state. */
	CHANGE_EXISTED, /* when a list says that a running sandbox was created */
	CHANGE_CREATING,
	CHANGE_STARTED,
	CHANGE_RUNNING, /* found running, which is no create */
	CHANGE_RESUMED,
	CHANGE_WOKEN,
	CHANGE_PAUSED,
	CHANGE_HIBERNATED,
	CHANGE_FAILED,
	CHANGE_DELETED,
	CHANGE_KIND_COUNT,
} ChangeKind;

/* These too. */
typedef enum Witness
{
	WITNESS_EVENT,
	WITNESS_EXPORT, /* an event that ClickHouse has stamped, a few seconds late */
	WITNESS_LEASE,
	WITNESS_LIST,	   /* tells when a change was noticed, not when it happened */
	WITNESS_STATEMENT, /* so does a user's UPDATE */
	WITNESS_COUNT,
} Witness;

typedef enum Trait
{
	TRAIT_TEMPLATE,
	TRAIT_VCPUS,
	TRAIT_MEMORY,
	TRAIT_LABELS,
	TRAIT_COUNT,
} Trait;

/* What is not known is empty, or negative. */
typedef struct Description
{
	Span template;
	Span labels; /* a JsonbContainer */
	double vcpus;
	int64 memory_bytes;
} Description;

#define NO_DESCRIPTION ((Description){{"", 0}, {"", 0}, -1, -1})

typedef struct Change
{
	TimestampTz ts;
	ChangeKind kind;
	Witness witness;
	bits8 traits; /* which parts of "description" it gives */
	Description description;
	TimestampTz recorded_at; /* of a description: the later one corrects the earlier */
	int64 sent_bytes;
} Change;

typedef struct Changes
{
	Change *items;
	int count;
	int capacity;
} Changes;

extern const char *const change_kind_names[CHANGE_KIND_COUNT];
extern const char *const witness_names[WITNESS_COUNT];

extern Changes changes_begin(void);
extern Change *changes_extend(Changes *changes);
extern void changes_settle(Changes *changes);
extern bytea *changes_pack(const Changes *changes, Jsonb **texts);
extern const char *changes_unpack(const bytea *packed, Jsonb *texts, Changes *changes);

extern int compare_descriptions(const Description *a, const Description *b);
extern Jsonb *labels_to_jsonb(Span labels);

static inline bool
change_gives(const Change *change, Trait trait)
{
	return change->traits & (1 << trait);
}

static inline bool
change_describes(const Change *change)
{
	return change->kind <= CHANGE_DESCRIBED;
}

static inline bool
change_sets_state(const Change *change)
{
	return change->kind >= CHANGE_EXISTED;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): the first argument is declared */
#define foreach_change(change, changes)                                                            \
	for (const Change *change = (changes)->items; change < (changes)->items + (changes)->count;    \
		 change++)
/* NOLINTEND(bugprone-macro-parentheses) */

#endif
