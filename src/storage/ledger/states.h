/*
 * states.h
 *	  Works out from a ledger when its sandbox was in which state.
 */
#ifndef CRABTEL_STATES_H
#define CRABTEL_STATES_H

#include "storage/ledger/changes.h"

/* Two feeds may stamp one event this far apart. */
#define FEED_SKEW (5 * USECS_PER_SEC)

/* An event may be stamped this long after one that in truth followed it. */
#define MAX_LATENESS (10 * USECS_PER_SEC)

typedef enum State
{
	STATE_SAMPLED, /* no fact tells, so it runs for as long as samples cover */
	STATE_RUNNING,
	STATE_PAUSED,
	STATE_CREATING,
	STATE_HIBERNATED,
	STATE_FAILED,
	STATE_DELETED,
	STATE_ABSENT, /* before its start, or after its last sign of life */
} State;

/* It lasts until the next one starts. */
typedef struct Phase
{
	TimestampTz start;
	State state;
	bool is_estimated;
} Phase;

/* What ends a phase whose end never came.  Without this, it lasts until the next fact. */
typedef struct Signs
{
	TimestampTz now;

	/* The time of the latest sample after "after" and before "before", or else "after". */
	TimestampTz (*last_sample)(void *arg, TimestampTz after, TimestampTz before);
	void *arg;
} Signs;

extern const char *const state_names[];

extern int phases_of(const Changes *changes, const Signs *signs, Phase **phases);
extern bool has_change_near(const Changes *changes, const Change *change, ChangeKind kind,
							bits8 witnesses, int64 distance);
extern bool is_copy_of_event(const Changes *changes, const Change *change);

#define ANY_WITNESS 0xff

/* Does it hold its memory? */
static inline bool
state_is_live(State state)
{
	return state == STATE_RUNNING || state == STATE_PAUSED;
}

#endif
