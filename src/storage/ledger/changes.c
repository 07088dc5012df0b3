/*
 * changes.c
 *	  The entries of a sandbox's ledger, and their stored form.
 *
 * A ledger is a set, so neither the order of arrival nor a repeat makes a difference.
 * Its templates and labels stand beside it in a jsonb array, which a restore converts
 * to the new database's encoding.  docs/storage.md has the format.
 */
#include "postgres.h"

#include "miscadmin.h"

#include "formats/text/timestamp.h"
#include "storage/codec/bytes.h"
#include "storage/ledger/changes.h"

#define LEDGER_VERSION 1

#define KIND_BITS 5
#define WITNESS_BITS 3

#define MAX_VCPUS 1e6
#define USUAL_CHANGES 8

const char *const change_kind_names[] = {
	"known",   "described", "seen",	   "booted", "counted", "metered",	  "existed", "creating",
	"started", "running",	"resumed", "woken",	 "paused",	"hibernated", "failed",	 "deleted",
};

const char *const witness_names[] = {"event", "export", "lease", "list", "statement"};

#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))

Changes
changes_begin(void)
{
	return (Changes){palloc(USUAL_CHANGES * sizeof(Change)), 0, USUAL_CHANGES};
}

/* Returns a new entry, which gives nothing yet. */
Change *
changes_extend(Changes *changes)
{
	if (changes->count == changes->capacity)
		changes->items = repalloc(changes->items, (changes->capacity *= 2) * sizeof(Change));
	changes->items[changes->count] = (Change){.description = NO_DESCRIPTION};
	return &changes->items[changes->count++];
}

int
compare_descriptions(const Description *a, const Description *b)
{
	int order = COMPARE(a->vcpus, b->vcpus);

	if (order == 0)
		order = COMPARE(a->memory_bytes, b->memory_bytes);
	if (order == 0)
		order = span_compare(a->template, b->template);
	return order != 0 ? order : span_compare(a->labels, b->labels);
}

static int
compare_changes(const void *left, const void *right)
{
	const Change *a = left;
	const Change *b = right;
	const int64 keys[][2] = {{a->ts, b->ts},		 {a->recorded_at, b->recorded_at},
							 {a->kind, b->kind},	 {a->witness, b->witness},
							 {a->traits, b->traits}, {a->sent_bytes, b->sent_bytes}};

	for (size_t i = 0; i < lengthof(keys); i++)
	{
		if (keys[i][0] != keys[i][1])
			return COMPARE(keys[i][0], keys[i][1]);
	}
	return compare_descriptions(&a->description, &b->description);
}

static bool
is_bare_sign(const Change *change)
{
	return change->kind == CHANGE_SEEN && change->traits == 0;
}

/* Of each hour's signs of life the last is kept, whatever else has come. */
static void
drop_early_signs(Changes *changes)
{
	TimestampTz hour = DT_NOEND;
	int first = changes->count;

	for (int i = changes->count - 1; i >= 0; i--)
	{
		const Change *change = &changes->items[i];

		if (is_bare_sign(change) && hour_of(change->ts) == hour)
			continue;
		if (is_bare_sign(change))
			hour = hour_of(change->ts);
		changes->items[--first] = *change;
	}
	changes->count -= first;
	memmove(changes->items, changes->items + first, changes->count * sizeof(Change));
}

static bool
repeats_sighting(const Change *earlier, const Change *change)
{
	return earlier->witness == WITNESS_LIST && change->witness == WITNESS_LIST &&
		   earlier->kind == change->kind && !change_describes(change);
}

/* Sort the entries, and drop those that add nothing. */
void
changes_settle(Changes *changes)
{
	int kept = 0;

	if (changes->count < 2)
		return;
	qsort(changes->items, changes->count, sizeof(Change), compare_changes);
	drop_early_signs(changes);

	foreach_change(change, changes)
	{
		const Change *last = changes->items + Max(kept - 1, 0);

		if (kept > 0 && compare_changes(last, change) == 0)
			continue;

		/* A list repeats itself.  The first of a row may be stale, so the second stays too. */
		if (kept >= 3 && repeats_sighting(last, change) && repeats_sighting(last - 1, change) &&
			repeats_sighting(last - 2, change))
			kept--;
		changes->items[kept++] = *change;
	}
	changes->count = kept;
}

Jsonb *
labels_to_jsonb(Span labels)
{
	JsonbParseState *state = NULL;

	if (labels.length > 0)
		return JsonbValueToJsonb(
			&(JsonbValue){.type = jbvBinary,
						  .val.binary = {(int) labels.length, (JsonbContainer *) labels.data}});

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	return JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL));
}

typedef struct Texts
{
	JsonbParseState *array;
	int count;
	Span latest[TRAIT_COUNT];
	int latest_place[TRAIT_COUNT];
} Texts;

/* Writes a text's place in the array, from 1; or 0 for none.  A repeat of the latest shares its. */
static void
put_text(StringInfo out, Texts *texts, Trait trait, Span text)
{
	JsonbValue string = {.type = jbvString, .val.string = {(int) text.length, (char *) text.data}};
	JsonbValue object = {.type = jbvBinary,
						 .val.binary = {(int) text.length, (JsonbContainer *) text.data}};

	if (text.length > 0 &&
		(texts->latest_place[trait] == 0 || span_compare(texts->latest[trait], text) != 0))
	{
		if (texts->count == 0)
			pushJsonbValue(&texts->array, WJB_BEGIN_ARRAY, NULL);
		pushJsonbValue(&texts->array, WJB_ELEM, trait == TRAIT_LABELS ? &object : &string);
		texts->latest[trait] = text;
		texts->latest_place[trait] = ++texts->count;
	}
	put_varint(out, text.length > 0 ? texts->latest_place[trait] : 0);
}

/* They must be settled.  "*texts" is NULL if there are none. */
bytea *
changes_pack(const Changes *changes, Jsonb **texts)
{
	Texts gathered = {0};
	StringInfoData out;
	uint64 previous = 0;

	envelope_begin(&out, LEDGER_VERSION);
	foreach_change(change, changes)
	{
		const Description *description = &change->description;

		put_varint(&out, zigzag(change->ts - previous));
		put_varint(&out, change->kind | (change->witness | change->traits << WITNESS_BITS)
											<< KIND_BITS);
		previous = change->ts;

		if (change_gives(change, TRAIT_TEMPLATE))
			put_text(&out, &gathered, TRAIT_TEMPLATE, description->template);
		if (change_gives(change, TRAIT_VCPUS))
			put_real(&out, description->vcpus);
		if (change_gives(change, TRAIT_MEMORY))
			put_varint(&out, zigzag(description->memory_bytes));
		if (change_gives(change, TRAIT_LABELS))
			put_text(&out, &gathered, TRAIT_LABELS, description->labels);
		if (change_describes(change))
			put_varint(&out, zigzag(change->recorded_at - previous));
		if (change->kind == CHANGE_METERED)
			put_varint(&out, change->sent_bytes);
	}

	*texts = gathered.count == 0
				 ? NULL
				 : JsonbValueToJsonb(pushJsonbValue(&gathered.array, WJB_END_ARRAY, NULL));
	return envelope_end(&out);
}

static Span
get_text(ByteReader *in, Jsonb *texts, Trait trait)
{
	uint64 place = get_varint(in);
	const JsonbValue *value = NULL;

	if (place > 0 && texts != NULL && JB_ROOT_IS_ARRAY(texts) && place <= JB_ROOT_COUNT(texts))
		value = getIthJsonbValueFromContainer(&texts->root, place - 1);
	if (value != NULL && trait == TRAIT_TEMPLATE && value->type == jbvString)
		return (Span){value->val.string.val, value->val.string.len};
	if (value != NULL && trait == TRAIT_LABELS && value->type == jbvBinary &&
		JsonContainerIsObject(value->val.binary.data))
		return (Span){(const char *) value->val.binary.data, value->val.binary.len};

	bytes_require(in, place == 0);
	return (Span){"", 0};
}

static void
get_change(ByteReader *in, Jsonb *texts, Change *change)
{
	Description *description = &change->description;
	uint64 head = get_varint(in);

	change->kind = head % (1 << KIND_BITS);
	change->witness = (head >> KIND_BITS) % (1 << WITNESS_BITS);
	change->traits = head >> (KIND_BITS + WITNESS_BITS);
	bytes_require(in, change->kind < CHANGE_KIND_COUNT && change->witness < WITNESS_COUNT &&
						  head >> (KIND_BITS + WITNESS_BITS + TRAIT_COUNT) == 0);

	if (change_gives(change, TRAIT_TEMPLATE))
		description->template = get_text(in, texts, TRAIT_TEMPLATE);
	if (change_gives(change, TRAIT_VCPUS))
		description->vcpus = get_real(in);
	if (change_gives(change, TRAIT_MEMORY))
		description->memory_bytes = (int64) unzigzag(get_varint(in));
	if (change_gives(change, TRAIT_LABELS))
		description->labels = get_text(in, texts, TRAIT_LABELS);
	if (change_describes(change))
		change->recorded_at = (int64) (change->ts + unzigzag(get_varint(in)));
	if (change->kind == CHANGE_METERED)
		change->sent_bytes = (int64) get_varint(in);
	bytes_require(in, description->vcpus <= MAX_VCPUS && change->sent_bytes >= 0);
}

/* Adds to "changes", which then point into "texts".  Returns NULL, or what is wrong with them. */
const char *
changes_unpack(const bytea *packed, Jsonb *texts, Changes *changes)
{
	ByteReader in = envelope_open(packed, LEDGER_VERSION);
	TimestampTz previous = DT_NOBEGIN;

	while (in.next != in.end)
	{
		Change *change = changes_extend(changes);

		CHECK_FOR_INTERRUPTS();
		change->ts = (int64) ((previous == DT_NOBEGIN ? 0 : previous) + unzigzag(get_varint(&in)));
		bytes_require(&in, change->ts >= previous && timestamp_is_writable(change->ts));
		previous = change->ts;
		get_change(&in, texts, change);
	}
	return bytes_end(&in);
}
