/*
 * life.c
 *	  A sandbox's life: its state, size and labels at every time, and its creates.
 */
#include "postgres.h"

#include "formats/text/timestamp.h"
#include "storage/ledger/life.h"

/* The description as it is carried through time. */
typedef struct Describer
{
	Description description;
	const Change *first[TRAIT_COUNT]; /* holds from the beginning, so its own time is passed over */
	bool has_set_template;			  /* events' and boots' templates then count no more */
} Describer;

static void
take_trait(Description *description, const Change *change, Trait trait)
{
	if (trait == TRAIT_TEMPLATE)
		description->template = change->description.template;
	else if (trait == TRAIT_VCPUS)
		description->vcpus = change->description.vcpus;
	else if (trait == TRAIT_MEMORY)
		description->memory_bytes = change->description.memory_bytes;
	else
		description->labels = change->description.labels;
}

/* The value that was known first holds for the time before, or else the one that comes first. */
static Describer
begin_description(const Changes *changes)
{
	Describer describer = {.description = NO_DESCRIPTION};
	bits8 given = 0;
	const Change *earliest[TRAIT_COUNT] = {0};
	const Change *first_recorded[TRAIT_COUNT] = {0};

	foreach_change(change, changes)
	{
		given |= change->traits;
		for (Trait trait = 0; change->traits >> trait != 0; trait++)
		{
			if (!change_gives(change, trait))
				continue;
			if (earliest[trait] == NULL ||
				(change_describes(change) && change->ts == earliest[trait]->ts))
				earliest[trait] = change;
			if (change_describes(change) &&
				(first_recorded[trait] == NULL ||
				 change->recorded_at < first_recorded[trait]->recorded_at))
				first_recorded[trait] = change;
		}
	}

	for (Trait trait = 0; given >> trait != 0; trait++)
	{
		if (first_recorded[trait] != NULL && first_recorded[trait]->kind == CHANGE_KNOWN)
			earliest[trait] = describer.first[trait] = first_recorded[trait];
		if (earliest[trait] != NULL)
			take_trait(&describer.description, earliest[trait], trait);
	}
	describer.has_set_template = describer.first[TRAIT_TEMPLATE] != NULL;
	return describer;
}

static void
describe(Describer *describer, const Change *change)
{
	for (Trait trait = 0; change->traits >> trait != 0; trait++)
	{
		if (change_gives(change, trait) && change != describer->first[trait] &&
			(change_describes(change) || !describer->has_set_template))
			take_trait(&describer->description, change, trait);
	}
	describer->has_set_template |= change_describes(change) && change_gives(change, TRAIT_TEMPLATE);
}

static void
begin_spell(Life *life, TimestampTz start, const Phase *phase, const Description *description)
{
	if (life->spell_count > 0)
		life->spells[life->spell_count - 1].end = start;
	life->spells[life->spell_count++] =
		(Spell){start, DT_NOEND, DT_NOEND, phase->state, phase->is_estimated, *description};
}

static void
cut_spells(Life *life, const Changes *changes, const Phase *phases, int phase_count)
{
	const Change *change = changes->items;
	const Change *end = change + changes->count;
	const Phase *phase = phases;
	Describer describer = begin_description(changes);

	life->spells = palloc((phase_count + changes->count) * sizeof(Spell));
	begin_spell(life, DT_NOBEGIN, phase, &describer.description);
	while (change < end || phase + 1 < phases + phase_count)
	{
		TimestampTz next_phase = phase + 1 < phases + phase_count ? phase[1].start : DT_NOEND;
		TimestampTz ts = change < end ? Min(change->ts, next_phase) : next_phase;
		bool is_described = false;

		for (; change < end && change->ts == ts; change++)
		{
			is_described |= change->traits != 0;
			describe(&describer, change);
		}
		phase += ts == next_phase;
		if (ts == next_phase ||
			(is_described && compare_descriptions(&life->spells[life->spell_count - 1].description,
												  &describer.description) != 0))
			begin_spell(life, ts, phase, &describer.description);
	}
}

static void
join_alike_spells(const Life *life)
{
	for (Spell *spell = life->spells + life->spell_count - 1; spell > life->spells; spell--)
	{
		Spell *before = spell - 1;
		bool is_alike = state_is_live(before->state) == state_is_live(spell->state) &&
						spell_is_measured(before) == spell_is_measured(spell) &&
						compare_descriptions(&before->description, &spell->description) == 0;

		before->alike_until = is_alike ? spell->alike_until : before->end;
	}
}

/* Version 1.0 has counted all of a sandbox's hour at its first create. */
static bool
is_counted_already(const Changes *changes, const Change *change, TimestampTz *counted_hour)
{
	if (change->kind == CHANGE_COUNTED)
		*counted_hour = hour_of(change->ts);
	return change->kind != CHANGE_COUNTED &&
		   (hour_of(change->ts) == *counted_hour ||
			has_change_near(changes, change, CHANGE_COUNTED, ANY_WITNESS, FEED_SKEW));
}

/* A boot is told by up to three feeds, and a wake looks like one. */
static bool
is_create(const Changes *changes, const Change *change, TimestampTz latest_create)
{
	if (change->kind == CHANGE_COUNTED)
		return true;
	if (change->ts <= latest_create + FEED_SKEW)
		return false;
	if (change->kind == CHANGE_STARTED)
		return !is_copy_of_event(changes, change);
	return !has_change_near(changes, change, CHANGE_STARTED, ANY_WITNESS, FEED_SKEW) &&
		   !has_change_near(changes, change, CHANGE_WOKEN, ANY_WITNESS, MAX_LATENESS);
}

static void
find_moments(Life *life, const Changes *changes)
{
	TimestampTz latest_create = DT_NOBEGIN;
	TimestampTz counted_hour = DT_NOBEGIN;
	bool is_metered = false;

	life->moments = palloc(changes->count * sizeof(Moment));
	foreach_change(change, changes)
	{
		if (change->kind == CHANGE_METERED && !is_metered)
		{
			life->moments[life->moment_count++] =
				(Moment){change->ts, false, change->sent_bytes, {"", 0}};
			is_metered = true;
		}
		else if (change->kind >= CHANGE_FAILED)
			latest_create = DT_NOBEGIN;
		else if ((change->kind == CHANGE_STARTED || change->kind == CHANGE_BOOTED ||
				  change->kind == CHANGE_COUNTED) &&
				 !is_counted_already(changes, change, &counted_hour) &&
				 is_create(changes, change, latest_create))
		{
			life->moments[life->moment_count++] =
				(Moment){change->ts, true, 0, change->description.template};
			latest_create = change->ts;
		}
	}
}

/* The changes must be settled.  The life points into their texts.  "signs" may be NULL. */
Life
life_of(const Changes *changes, const Signs *signs)
{
	Life life = {0};
	Phase *phases;
	int phase_count = phases_of(changes, signs, &phases);

	cut_spells(&life, changes, phases, phase_count);
	join_alike_spells(&life);
	find_moments(&life, changes);
	return life;
}

/* Copy the texts into "room", or without that only measure them.  Neighbours mostly share theirs.
 */
static Size
move_texts(Spell *spells, int count, char *room)
{
	Span originals[2] = {{"", 0}, {"", 0}};
	Size places[2] = {0};
	Size used = 0;

	for (Spell *spell = spells; spell < spells + count; spell++)
	{
		Span *texts[] = {&spell->description.template, &spell->description.labels};

		for (size_t i = 0; i < lengthof(texts); i++)
		{
			if (texts[i]->length > 0 && texts[i]->data != originals[i].data)
			{
				originals[i] = *texts[i];
				places[i] = used;
				used += MAXALIGN(texts[i]->length);
				if (room != NULL)
					memcpy(room + places[i], texts[i]->data, texts[i]->length);
			}
			if (room != NULL)
				texts[i]->data = room + places[i];
		}
	}
	return used;
}

/* A copy without the moments, which one pfree() releases. */
Life *
life_copy_spells(const Life *life)
{
	Size spells_size = life->spell_count * sizeof(Spell);
	Life *copy = palloc(MAXALIGN(sizeof(Life)) + MAXALIGN(spells_size) +
						move_texts(life->spells, life->spell_count, NULL));

	*copy =
		(Life){.spells = memcpy((char *) copy + MAXALIGN(sizeof(Life)), life->spells, spells_size),
			   .spell_count = life->spell_count};
	move_texts(copy->spells, copy->spell_count, (char *) copy->spells + MAXALIGN(spells_size));
	return copy;
}

const Spell *
life_at(const Life *life, TimestampTz ts)
{
	int low = 0;
	int high = life->spell_count - 1;

	while (low < high)
	{
		int middle = low + (high - low + 1) / 2;

		if (life->spells[middle].start <= ts)
			low = middle;
		else
			high = middle - 1;
	}
	return &life->spells[low];
}
