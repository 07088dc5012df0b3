/*
 * intervals.c
 *	  The rows of sandbox_intervals(): each time that is billed.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "query/reports/report.h"
#include "query/usage/lives.h"
#include "query/usage/output.h"

typedef struct Intervals
{
	Output output;
	MemoryContext scratch;
} Intervals;

static void
put_interval(void *arg, const text *sandbox, const Spell *spell)
{
	Intervals *intervals = arg;
	Output *output = &intervals->output;
	const Description *description = &spell->description;
	bool is_sampled = spell->state == STATE_SAMPLED;
	MemoryContext caller = MemoryContextSwitchTo(intervals->scratch);

	put(output, true, PointerGetDatum(sandbox));
	put(output, true, TimestampTzGetDatum(Max(spell->start, output->query.since)));
	put(output, true,
		TimestampTzGetDatum(is_sampled ? spell->end : Min(spell->end, output->query.until)));
	put(output, true, CStringGetTextDatum(state_names[is_sampled ? STATE_RUNNING : spell->state]));
	put(output, description->vcpus >= 0, Float8GetDatum(description->vcpus));
	put(output, description->memory_bytes >= 0, Int64GetDatum(description->memory_bytes));
	put(output, true, JsonbPGetDatum(labels_to_jsonb(description->labels)));
	put(output, true, CStringGetTextDatum(is_sampled ? "samples" : "lifecycle"));
	put(output, true, BoolGetDatum(spell->is_estimated));
	put_span_as_text(output, description->template);
	end_row(output);

	MemoryContextSwitchTo(caller);
	MemoryContextReset(intervals->scratch);
}

static void
take_life(void *intervals, const text *sandbox, const Life *life)
{
	const UsageQuery *query = &((Intervals *) intervals)->output.query;

	foreach_spell(spell, life, query->since, query->until)
	{
		if (state_is_live(spell->state))
			put_interval(intervals, sandbox, spell);
	}
}

/* SQL: an empty sandbox id stands for all. */
PG_FUNCTION_INFO_V1(crabtel_billed_intervals);
Datum
crabtel_billed_intervals(PG_FUNCTION_ARGS)
{
	const text *sandbox;
	Intervals intervals;
	UsageQuery *query = &intervals.output.query;

	check_report_call(fcinfo);
	sandbox = PG_GETARG_TEXT_PP(3);
	intervals.output = begin_output(fcinfo, 1, false);
	intervals.scratch =
		AllocSetContextCreate(CurrentMemoryContext, "crabtel interval", ALLOCSET_DEFAULT_SIZES);

	query->sandbox = VARSIZE_ANY_EXHDR(sandbox) > 0 ? sandbox : NULL;
	query->take_cover = put_interval;
	query->arg = &intervals;
	survey_lives(&(Survey){query, PG_GETARG_BOOL(4), false, take_life});
	return 0;
}
