/*
 * sample_row.c
 *	  Samples as rows of lease_samples and run_samples, and the triggers that
 *	  sanitize every way in.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "catalog/pg_type.h"
#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"

#include "pg/row.h"
#include "storage/rings/sample_row.h"

SampleLayout *
sample_layout(TupleDesc row_type)
{
	SampleLayout *layout = palloc(sizeof(SampleLayout));

	layout->row_type = CreateTupleDescCopy(row_type);
	layout->captured_at = column_index(row_type, "captured_at", TIMESTAMPTZOID);
	layout->source = column_index(row_type, "source", TEXTOID);
	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
		layout->fields[i] = column_index(row_type, sample_fields[i].column,
										 sample_fields[i].type == FIELD_REAL ? FLOAT8OID : INT8OID);
	return layout;
}

/* The layout for a call site, which lasts one statement and sees one row type. */
static const SampleLayout *
cached_layout(FmgrInfo *call_site, Oid row_type_id)
{
	if (call_site->fn_extra == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(call_site->fn_mcxt);

		call_site->fn_extra = sample_layout(lookup_rowtype_tupdesc_copy(row_type_id, -1));
		MemoryContextSwitchTo(caller);
	}
	return call_site->fn_extra;
}

static void
read_sample(Sample *sample, const SampleLayout *layout, const Row *row)
{
	sample_init(sample);
	if (!row->nulls[layout->captured_at])
		sample->captured_at = DatumGetTimestampTz(row->values[layout->captured_at]);
	if (!row->nulls[layout->source])
	{
		const char *source = TextDatumGetCString(row->values[layout->source]);

		sample_set_source(sample, source, (int) strlen(source));
	}

	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
	{
		Datum value = row->values[layout->fields[i]];

		if (!row->nulls[layout->fields[i]])
			sample->values[i] = sample_fields[i].type == FIELD_REAL ? DatumGetFloat8(value)
																	: (double) DatumGetInt64(value);
	}
}

static void
write_sample(const Sample *sample, const SampleLayout *layout, Row *row)
{
	row_set(row, layout->captured_at, TimestampTzGetDatum(sample->captured_at));
	row_set(row, layout->source, CStringGetTextDatum(sample->source));
	row->nulls[layout->source] = sample->source[0] == '\0';

	for (int i = 0; i < SAMPLE_FIELD_COUNT; i++)
	{
		if (!sample_has(sample, i))
			row->nulls[layout->fields[i]] = true;
		else if (sample_fields[i].type == FIELD_REAL)
			row_set(row, layout->fields[i], Float8GetDatum(sample->values[i]));
		else
			row_set(row, layout->fields[i], Int64GetDatum((int64) sample->values[i]));
	}
}

HeapTuple
sample_to_row(const Sample *sample, const SampleLayout *layout, const char *owner)
{
	Row row = row_of_nulls(layout->row_type);

	if (TupleDescAttr(layout->row_type, 0)->atttypid != TEXTOID)
		elog(ERROR, "the first column of a sample table must be text");
	row_set(&row, 0, CStringGetTextDatum(owner));
	write_sample(sample, layout, &row);
	return row_to_tuple(&row);
}

/* Trigger: sanitize a sample, and skip the row if no figure is left. */
PG_FUNCTION_INFO_V1(crabtel_sanitize_sample);
Datum
crabtel_sanitize_sample(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = before_row_trigger(fcinfo);
	const SampleLayout *layout =
		cached_layout(fcinfo->flinfo, RelationGetDescr(trigger->tg_relation)->tdtypeid);
	Row row = trigger_row(trigger);
	Sample sample;

	read_sample(&sample, layout, &row);
	if (!sample_sanitize(&sample))
		return PointerGetDatum(NULL);
	write_sample(&sample, layout, &row);
	return PointerGetDatum(row_to_tuple(&row));
}

/* Trigger: sanitize the jsonb columns named as arguments, each of which holds one sample. */
PG_FUNCTION_INFO_V1(crabtel_sanitize_snapshots);
Datum
crabtel_sanitize_snapshots(PG_FUNCTION_ARGS)
{
	TriggerData *trigger = before_row_trigger(fcinfo);
	Row row = trigger_row(trigger);

	for (int i = 0; i < trigger->tg_trigger->tgnargs; i++)
	{
		int column = column_index(row.type, trigger->tg_trigger->tgargs[i], JSONBOID);
		Sample sample;

		if (!row.nulls[column] && sample_from_jsonb(&sample, DatumGetJsonbP(row.values[column])))
			row_set(&row, column, JsonbPGetDatum(sample_to_jsonb(&sample)));
		else
			row.nulls[column] = true;
	}
	return PointerGetDatum(row_to_tuple(&row));
}

/* SQL: parse_sample(NULL::table, owner, json) gives a row of that table, or NULL. */
PG_FUNCTION_INFO_V1(crabtel_parse_sample);
Datum
crabtel_parse_sample(PG_FUNCTION_ARGS)
{
	const SampleLayout *layout =
		cached_layout(fcinfo->flinfo, get_fn_expr_argtype(fcinfo->flinfo, 0));
	Sample sample;

	if (PG_ARGISNULL(1) || PG_ARGISNULL(2) || !sample_from_jsonb(&sample, PG_GETARG_JSONB_P(2)))
		PG_RETURN_NULL();
	PG_RETURN_DATUM(
		HeapTupleGetDatum(sample_to_row(&sample, layout, text_to_cstring(PG_GETARG_TEXT_PP(1)))));
}

/* SQL: a stored sample as Crabbox's JSON; NULL for the empty side of an outer join. */
PG_FUNCTION_INFO_V1(crabtel_sample_json);
Datum
crabtel_sample_json(PG_FUNCTION_ARGS)
{
	const SampleLayout *layout =
		cached_layout(fcinfo->flinfo, get_fn_expr_argtype(fcinfo->flinfo, 0));
	HeapTupleHeader header = PG_GETARG_HEAPTUPLEHEADER(0);
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
	Row row = row_from_tuple(&tuple, layout->row_type);
	Sample sample;

	if (row.nulls[layout->captured_at])
		PG_RETURN_NULL();
	read_sample(&sample, layout, &row);
	PG_RETURN_JSONB_P(sample_to_jsonb(&sample));
}
