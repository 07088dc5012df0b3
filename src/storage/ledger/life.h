/*
 * life.h
 *	  A sandbox's life: its state, size and labels at every time, and its creates.
 */
#ifndef CRABTEL_LIFE_H
#define CRABTEL_LIFE_H

#include "storage/ledger/states.h"

/* A time in which nothing about the sandbox changed. */
typedef struct Spell
{
	TimestampTz start;
	TimestampTz end;
	TimestampTz alike_until; /* how far its samples count alike; a pause makes no difference */
	State state;
	bool is_estimated;
	Description description;
} Spell;

/* A create, or the traffic from before its first reading. */
typedef struct Moment
{
	TimestampTz ts;
	bool is_create;
	int64 sent_bytes;
	Span template; /* that it was booted as, if that was told */
} Moment;

typedef struct Life
{
	Spell *spells; /* without a gap, from DT_NOBEGIN to DT_NOEND */
	int spell_count;
	Moment *moments;
	int moment_count;
} Life;

extern Life life_of(const Changes *changes, const Signs *signs);
extern Life *life_copy_spells(const Life *life);
extern const Spell *life_at(const Life *life, TimestampTz ts);

/* Do samples in this spell count? */
static inline bool
spell_is_measured(const Spell *spell)
{
	return spell->state <= STATE_PAUSED;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): the first argument is declared */
/* The spells that overlap a range. */
#define foreach_spell(spell, life, since, until)                                                   \
	for (const Spell *spell = life_at(life, since);                                                \
		 spell < (life)->spells + (life)->spell_count && spell->start < (until); spell++)

#define foreach_moment(moment, life)                                                               \
	for (const Moment *moment = (life)->moments; moment < (life)->moments + (life)->moment_count;  \
		 moment++)
/* NOLINTEND(bugprone-macro-parentheses) */

#endif
