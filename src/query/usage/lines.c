/*
 * lines.c
 *	  The lines behind usage_report() and invoice(): meters, by sandbox, template and labels.
 */
#include "postgres.h"

#include "common/hashfn.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/memutils.h"

#include "base/id_table.h"
#include "query/usage/lives.h"
#include "query/usage/meters.h"
#include "query/usage/output.h"

/* What is not grouped by is empty. */
typedef struct LineKey
{
	Span sandbox;
	Span template;
	Span labels;
} LineKey;

typedef struct Line
{
	Meters meters;
	int64 sandboxes;
	int64 last_life; /* the number of the latest that was counted */
} Line;

typedef struct LineEntry
{
	LineKey key;
	uint32 hash;
	char status;
	Line *line;
} LineEntry;

static uint32
hash_span(Span span)
{
	return span.length > 0 ? hash_bytes((const unsigned char *) span.data, (int) span.length) : 0;
}

#define SH_PREFIX line_table
#define SH_ELEMENT_TYPE LineEntry
#define SH_KEY_TYPE LineKey
#define SH_KEY key
#define SH_HASH_KEY(table, key)                                                                    \
	hash_combine(hash_combine(hash_span((key).sandbox), hash_span((key).template)),                \
				 hash_span((key).labels))
#define SH_EQUAL(table, a, b)                                                                      \
	(span_compare((a).sandbox, (b).sandbox) == 0 &&                                                \
	 span_compare((a).template, (b).template) == 0 && span_compare((a).labels, (b).labels) == 0)
#define SH_STORE_HASH
#define SH_GET_HASH(table, entry) (entry)->hash
#define SH_SCOPE static inline
#define SH_DECLARE
#define SH_DEFINE
#include "lib/simplehash.h"

typedef struct Bill
{
	const UsageQuery *query;
	bool by_sandbox;
	bool by_template;
	bool by_all_labels;
	Datum *label_names;
	int label_count;

	MemoryContext memory;
	MemoryContext scratch;
	int64 lives;
	line_table_hash *lines;
	HTAB *sampled; /* the pairs of sandbox and line that only samples have brought together */
} Bill;

static const Span nothing = {"", 0};

/* Those that are grouped by. */
static Span
chosen_labels(const Bill *bill, Span labels)
{
	JsonbParseState *state = NULL;
	MemoryContext caller;
	Jsonb *chosen;

	if (bill->by_all_labels || bill->label_count == 0 || labels.length == 0)
		return bill->by_all_labels ? labels : nothing;

	MemoryContextReset(bill->scratch);
	caller = MemoryContextSwitchTo(bill->scratch);
	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	for (int i = 0; i < bill->label_count; i++)
	{
		const text *name = DatumGetTextPP(bill->label_names[i]);
		JsonbValue key = {.type = jbvString,
						  .val.string = {VARSIZE_ANY_EXHDR(name), VARDATA_ANY(name)}};
		JsonbValue value;

		if (getKeyJsonValueFromContainer((JsonbContainer *) labels.data, key.val.string.val,
										 key.val.string.len, &value) == NULL)
			continue;
		pushJsonbValue(&state, WJB_KEY, &key);
		pushJsonbValue(&state, WJB_VALUE, &value);
	}
	chosen = JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL));
	MemoryContextSwitchTo(caller);
	return JB_ROOT_COUNT(chosen) > 0 ? (Span){(char *) &chosen->root, VARSIZE(chosen) - VARHDRSZ}
									 : nothing;
}

static Span
keep_span(const Bill *bill, Span span)
{
	if (span.length == 0)
		return nothing;
	return (Span){memcpy(MemoryContextAlloc(bill->memory, span.length), span.data, span.length),
				  span.length};
}

static Line *
line_for(Bill *bill, const text *sandbox, Description description)
{
	LineKey key = {bill->by_sandbox ? (Span){VARDATA_ANY(sandbox), VARSIZE_ANY_EXHDR(sandbox)}
									: nothing,
				   bill->by_template ? description.template : nothing,
				   chosen_labels(bill, description.labels)};
	bool found;
	LineEntry *entry = line_table_insert(bill->lines, key, &found);

	if (!found)
	{
		entry->line = MemoryContextAllocZero(bill->memory, sizeof(Line));
		entry->key = (LineKey){keep_span(bill, key.sandbox), keep_span(bill, key.template),
							   keep_span(bill, key.labels)};
	}
	return entry->line;
}

/* The line that a life has last used.  Mostly it needs no other. */
typedef struct Claim
{
	Line *line;
	Description description;
} Claim;

/* Counts the sandbox once in each of its lines. */
static Line *
claim_line(Bill *bill, Claim *claim, const text *sandbox, const Description *description)
{
	if (claim->line == NULL || claim->description.labels.data != description->labels.data ||
		span_compare(claim->description.template, description->template) != 0)
	{
		*claim = (Claim){line_for(bill, sandbox, *description), *description};
		claim->line->sandboxes += claim->line->last_life != bill->lives;
		claim->line->last_life = bill->lives;
	}
	return claim->line;
}

/* Returns false if the pair was known. */
static bool
note_pair(Bill *bill, const text *sandbox, const Line *line)
{
	uint64 pair = hash_bytes_extended((const unsigned char *) VARDATA_ANY(sandbox),
									  VARSIZE_ANY_EXHDR(sandbox), (uintptr_t) line);
	bool found;

	hash_search(bill->sampled, &pair, HASH_ENTER, &found);
	return !found;
}

static void
take_life(void *arg, const text *sandbox, const Life *life)
{
	Bill *bill = arg;
	TimestampTz since = bill->query->since;
	TimestampTz until = bill->query->until;
	Claim claim = {0};

	bill->lives++;
	foreach_spell(spell, life, since, until)
	{
		if (state_is_live(spell->state))
			meters_add_time(&claim_line(bill, &claim, sandbox, &spell->description)->meters, spell,
							spell_overlap(spell, since, until));
	}
	foreach_moment(moment, life)
	{
		const Spell *spell = life_at(life, moment->ts);
		Description description = spell->description;
		Line *line;

		if (moment->ts < since || moment->ts >= until)
			continue;
		if (moment->template.length > 0)
			description.template = moment->template;
		line = claim_line(bill, &claim, sandbox, &description);
		meters_add_moment(&line->meters, moment);
		if (!state_is_live(spell->state) || life->spells[0].state == STATE_SAMPLED)
			note_pair(bill, sandbox, line);
	}
}

/* Has take_life() counted the sandbox in this line, for a spell? */
static bool
has_spell_in(Bill *bill, const Totals *totals, const Line *line)
{
	foreach_spell(spell, totals->life, bill->query->since, bill->query->until)
	{
		if (state_is_live(spell->state) &&
			line_for(bill, totals->sandbox, spell->description) == line)
			return true;
	}
	return false;
}

static void
take_totals(void *arg, const Totals *totals)
{
	Bill *bill = arg;
	Line *line;

	if (!totals_are_billed(totals))
		return;
	line = line_for(bill, totals->sandbox, totals->spell->description);
	meters_add_totals(&line->meters, totals);
	if (!state_is_live(totals->spell->state) && note_pair(bill, totals->sandbox, line) &&
		!has_spell_in(bill, totals, line))
		line->sandboxes++;
}

static void
put_lines(const Bill *bill, Output *output)
{
	MemoryContext caller = MemoryContextSwitchTo(bill->scratch);
	line_table_iterator lines;
	const LineEntry *entry;

	line_table_start_iterate(bill->lines, &lines);
	while ((entry = line_table_iterate(bill->lines, &lines)) != NULL)
	{
		CHECK_FOR_INTERRUPTS();
		put_span_as_text(output, entry->key.sandbox);
		put_span_as_text(output, entry->key.template);
		put(output, true, JsonbPGetDatum(labels_to_jsonb(entry->key.labels)));
		put(output, true, Int64GetDatum(entry->line->sandboxes));
		put(output, true, meters_to_array(&entry->line->meters));
		end_row(output);
		MemoryContextReset(bill->scratch);
	}
	MemoryContextSwitchTo(caller);
}

/* SQL: metered_lines(), which sql/usage/meters.sql explains. */
PG_FUNCTION_INFO_V1(crabtel_metered_lines);
Datum
crabtel_metered_lines(PG_FUNCTION_ARGS)
{
	Output output = begin_output(fcinfo, 1, false);
	Survey survey = {&output.query, PG_GETARG_BOOL(3), PG_GETARG_BOOL(4), take_life};
	Bill bill = {.query = &output.query,
				 .by_sandbox = PG_GETARG_BOOL(5),
				 .by_template = PG_GETARG_BOOL(6),
				 .by_all_labels = PG_GETARG_BOOL(7)};

	deconstruct_array(PG_GETARG_ARRAYTYPE_P(8), TEXTOID, -1, false, TYPALIGN_INT, &bill.label_names,
					  NULL, &bill.label_count);
	bill.memory =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel bill", ALLOCSET_DEFAULT_SIZES);
	bill.scratch = AllocSetContextCreate(bill.memory, "crabtel line", ALLOCSET_DEFAULT_SIZES);
	bill.lines = line_table_create(bill.memory, 64, NULL);
	bill.sampled = number_table_create("crabtel sampled", sizeof(uint64), bill.memory);

	output.query.wants_counters = survey.wants_measured;
	output.query.take = take_totals;
	output.query.arg = &bill;
	survey_lives(&survey);

	put_lines(&bill, &output);
	MemoryContextDelete(bill.memory);
	return 0;
}
