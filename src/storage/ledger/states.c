/*
 * states.c
 *	  Works out from a ledger when its sandbox was in which state.
 *
 * Facts get lost, tie, and come by two feeds.  docs/usage.md has the rules for that.
 * Where they leave a doubt, the phase is cut short and marked as estimated.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "storage/ledger/states.h"

/* Without a sign of life for so long, a sandbox is no longer taken to be there. */
#define MAX_SILENCE (10 * USECS_PER_MINUTE)

/* A gap in the facts that is no longer than this is taken as running. */
#define NEGLIGIBLE_GAP (2 * USECS_PER_MINUTE)

const char *const state_names[] = {
	[STATE_RUNNING] = "running",   [STATE_PAUSED] = "paused",
	[STATE_CREATING] = "creating", [STATE_HIBERNATED] = "hibernated",
	[STATE_FAILED] = "failed",	   [STATE_DELETED] = "deleted",
	[STATE_ABSENT] = NULL,
};

typedef struct Walk
{
	const Changes *changes;
	const Signs *signs;
	Phase *phases;
	int count;

	TimestampTz last_sign;
	TimestampTz ended_at; /* the latest end that an event has told, or DT_NOBEGIN */
	bool is_presumed;	  /* the phase rests on a time of creation alone */
} Walk;

/* All facts about the state at one instant. */
typedef struct Instant
{
	TimestampTz ts;
	uint32 kinds;
	bool is_exact; /* as opposed to noticed then */
	bool has_event;
	const Change *next; /* the first entry after it */
} Instant;

#define HAS(instant, kind) (((instant)->kinds & (1U << (kind))) != 0)

/* "witnesses" is a set of bits. */
bool
has_change_near(const Changes *changes, const Change *change, ChangeKind kind, bits8 witnesses,
				int64 distance)
{
	const Change *other = change;

	CHECK_FOR_INTERRUPTS();
	while (other > changes->items && other[-1].ts >= change->ts - distance)
		other--;
	for (; other < changes->items + changes->count && other->ts <= change->ts + distance; other++)
	{
		if (other->kind == kind && (witnesses & (1 << other->witness)))
			return true;
	}
	return false;
}

/* Of an event that has come both ways, the file has the true time. */
bool
is_copy_of_event(const Changes *changes, const Change *change)
{
	return change->witness == WITNESS_EXPORT &&
		   has_change_near(changes, change, change->kind, 1 << WITNESS_EVENT, FEED_SKEW);
}

static Phase *
current(const Walk *walk)
{
	return &walk->phases[walk->count - 1];
}

static void
begin_phase(Walk *walk, TimestampTz start, State state)
{
	if (current(walk)->start < start)
		walk->count++;
	*current(walk) = (Phase){start, state, false};
}

/* A stale list, or a late stamp, must not bring a sandbox back that has just ended. */
static bool
is_afterthought(const Walk *walk, const Change *change)
{
	ChangeKind first = change->witness == WITNESS_LIST ? CHANGE_RUNNING : CHANGE_RESUMED;

	return change->kind >= first && change->kind <= CHANGE_HIBERNATED &&
		   change->witness != WITNESS_LEASE && change->witness != WITNESS_STATEMENT &&
		   change->ts <= walk->ended_at + MAX_LATENESS;
}

static Instant
read_instant(const Walk *walk, const Change *change)
{
	const Change *end = walk->changes->items + walk->changes->count;
	Instant instant = {.ts = change->ts};

	for (; change < end && change->ts == instant.ts; change++)
	{
		if (change_describes(change) || is_copy_of_event(walk->changes, change) ||
			is_afterthought(walk, change))
			continue;
		instant.kinds |= 1U << change->kind;
		instant.is_exact |= change_sets_state(change) && change->witness <= WITNESS_LEASE;
		instant.has_event |= change_sets_state(change) && change->witness <= WITNESS_EXPORT;
	}
	instant.next = change;
	return instant;
}

/* NULL if there is none. */
static const Change *
next_state_change(const Walk *walk, const Change *change)
{
	for (; change < walk->changes->items + walk->changes->count; change++)
	{
		if (change->kind > CHANGE_EXISTED)
			return change;
	}
	return NULL;
}

/* An end and a start that tie are one short life, unless they stand between two longer ones. */
static bool
is_failover(const Walk *walk, const Instant *instant)
{
	const Change *later;

	if (!HAS(instant, CHANGE_STARTED) || !state_is_live(current(walk)->state))
		return false;
	later = next_state_change(walk, instant->next);
	return later != NULL && later->kind > CHANGE_STARTED && later->ts > instant->ts + MAX_LATENESS;
}

/* The order of facts that tie is lost, so a pause and its resumption cancel out. */
static State
state_after(const Walk *walk, const Instant *instant)
{
	State before = current(walk)->state;
	int pauses = HAS(instant, CHANGE_PAUSED) - HAS(instant, CHANGE_RESUMED);
	int sleeps = HAS(instant, CHANGE_HIBERNATED) - HAS(instant, CHANGE_WOKEN);

	if ((HAS(instant, CHANGE_DELETED) || HAS(instant, CHANGE_FAILED)) &&
		!is_failover(walk, instant))
		return HAS(instant, CHANGE_DELETED) ? STATE_DELETED : STATE_FAILED;
	if (sleeps > 0 || pauses > 0)
		return sleeps > 0 ? STATE_HIBERNATED : STATE_PAUSED;
	if (sleeps < 0 || pauses < 0 || HAS(instant, CHANGE_STARTED) || HAS(instant, CHANGE_RUNNING))
		return STATE_RUNNING;
	if (HAS(instant, CHANGE_RESUMED) || HAS(instant, CHANGE_WOKEN))
		return before == STATE_PAUSED || before == STATE_HIBERNATED ? before : STATE_RUNNING;
	return STATE_CREATING;
}

/* Does the instant show that the end of the current phase was lost? */
static bool
lacks_an_end(const Walk *walk, const Instant *instant)
{
	if (HAS(instant, CHANGE_DELETED) || HAS(instant, CHANGE_FAILED) ||
		instant->ts <= current(walk)->start + MAX_LATENESS)
		return false;
	if (HAS(instant, CHANGE_STARTED))
		return true;
	return current(walk)->state == STATE_RUNNING &&
		   ((HAS(instant, CHANGE_WOKEN) && !HAS(instant, CHANGE_HIBERNATED)) ||
			(HAS(instant, CHANGE_RESUMED) && !HAS(instant, CHANGE_PAUSED)));
}

/* End the phase at its last sign of life, unless that is within "grace" of "moment". */
static bool
end_if_silent(Walk *walk, TimestampTz moment, TimestampTz look_until, int64 grace)
{
	if (walk->signs == NULL || moment - walk->last_sign <= grace)
		return false;

	walk->last_sign = walk->signs->last_sample(walk->signs->arg, walk->last_sign, look_until);
	if (moment - walk->last_sign <= grace)
		return false;

	current(walk)->is_estimated = true;
	begin_phase(walk, walk->last_sign, STATE_ABSENT);
	return true;
}

/* A list's time of creation counts only where nothing better tells of the start. */
static void
take_creation(Walk *walk, const Instant *instant)
{
	const Change *later = next_state_change(walk, instant->next);
	State before = current(walk)->state;

	if ((before != STATE_SAMPLED && before != STATE_DELETED && before != STATE_FAILED) ||
		later == NULL || (later->kind != CHANGE_RUNNING && later->kind < CHANGE_PAUSED))
		return;

	if (before == STATE_SAMPLED)
		current(walk)->state = STATE_ABSENT;
	begin_phase(walk, instant->ts, STATE_RUNNING);
	current(walk)->is_estimated = walk->is_presumed = later->ts - instant->ts > NEGLIGIBLE_GAP;
}

static void
take_states(Walk *walk, const Instant *instant)
{
	State before = current(walk)->state;
	State after = state_after(walk, instant);
	bool is_broken = walk->is_presumed;

	if (before == STATE_SAMPLED && (HAS(instant, CHANGE_STARTED) || after == STATE_CREATING))
		current(walk)->state = STATE_ABSENT;
	else if (state_is_live(before) && lacks_an_end(walk, instant))
	{
		end_if_silent(walk, instant->ts, instant->ts, NEGLIGIBLE_GAP);
		current(walk)->is_estimated |= state_is_live(current(walk)->state);
		is_broken = true;
	}
	else if (state_is_live(before) && after != before && !instant->is_exact)
		end_if_silent(walk, instant->ts, instant->ts, MAX_SILENCE);

	if (after != before || is_broken)
		begin_phase(walk, instant->ts, after);
	walk->is_presumed = false;
	walk->ended_at = (after == STATE_DELETED || after == STATE_FAILED) && instant->has_event
						 ? instant->ts
						 : DT_NOBEGIN;
}

/* The changes must be settled.  Returns the number of phases; the first starts at DT_NOBEGIN. */
int
phases_of(const Changes *changes, const Signs *signs, Phase **phases)
{
	Walk walk = {.changes = changes,
				 .signs = signs,
				 .phases = palloc((2 * changes->count + 2) * sizeof(Phase)),
				 .count = 1,
				 .ended_at = DT_NOBEGIN};

	walk.phases[0] = (Phase){DT_NOBEGIN, STATE_SAMPLED, true};
	for (const Change *change = changes->items; change < changes->items + changes->count;)
	{
		Instant instant = read_instant(&walk, change);

		if (instant.kinds >= 1U << CHANGE_CREATING)
			take_states(&walk, &instant);
		else if (HAS(&instant, CHANGE_EXISTED))
			take_creation(&walk, &instant);
		if (instant.kinds != 0)
			walk.last_sign = instant.ts;
		change = instant.next;
	}

	if (signs != NULL && state_is_live(current(&walk)->state) &&
		!end_if_silent(&walk, signs->now, DT_NOEND, MAX_SILENCE))
		begin_phase(&walk, Max(signs->now, current(&walk)->start), STATE_ABSENT);

	*phases = walk.phases;
	return walk.count;
}
