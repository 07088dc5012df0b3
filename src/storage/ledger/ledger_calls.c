/*
 * ledger_calls.c
 *	  What SQL needs to write and show ledgers.  None of it reads a table.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/array.h"
#include "utils/timestamp.h"
#include "utils/typcache.h"

#include "formats/text/time_range.h"
#include "formats/text/timestamp.h"
#include "pg/row.h"
#include "storage/ledger/ledgers.h"
#include "storage/ledger/life.h"

/* When a ledger's entries move to a part of their own, so many of its last states stay too. */
#define KEPT_STATES 8

/* Of the type crabtel_private.change. */
typedef enum ChangeColumn
{
	COLUMN_WORKSPACE,
	COLUMN_SANDBOX,
	COLUMN_TS,
	COLUMN_KIND,
	COLUMN_WITNESS,
	COLUMN_TEMPLATE, /* the traits, in their order */
	COLUMN_VCPUS,
	COLUMN_MEMORY,
	COLUMN_LABELS,
	COLUMN_RECORDED_AT,
	COLUMN_SENT_BYTES,
	COLUMN_COUNT,
} ChangeColumn;

typedef struct ChangeRow
{
	Datum values[COLUMN_COUNT];
	bool nulls[COLUMN_COUNT];
} ChangeRow;

/* The caller releases "*type". */
static HeapTupleData
open_record(Datum record, TupleDesc *type)
{
	HeapTupleHeader header = DatumGetHeapTupleHeader(record);

	*type =
		lookup_rowtype_tupdesc(HeapTupleHeaderGetTypeId(header), HeapTupleHeaderGetTypMod(header));
	return (HeapTupleData){.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
}

static LedgerRow
read_ledger(Datum record, Changes *changes)
{
	TupleDesc type;
	HeapTupleData tuple = open_record(record, &type);
	LedgerRow row;

	ledger_row_read(&row, &tuple, type);
	ReleaseTupleDesc(type);
	ledger_row_unpack(&row, changes);
	return row;
}

static void
check_change_type(TupleDesc type)
{
	static const Oid types[] = {TEXTOID,  TEXTOID,		  TIMESTAMPTZOID, TEXTOID,
								TEXTOID,  TEXTOID,		  FLOAT8OID,	  INT8OID,
								JSONBOID, TIMESTAMPTZOID, INT8OID};

	for (int i = 0; i < COLUMN_COUNT; i++)
	{
		if (type->natts != COLUMN_COUNT || TupleDescAttr(type, i)->atttypid != types[i])
			elog(ERROR, "the fields of a change have been altered");
	}
}

static Span
span_of_text(Datum value)
{
	const text *content = DatumGetTextPP(value);

	return (Span){VARDATA_ANY(content), VARSIZE_ANY_EXHDR(content)};
}

static int
place_of(Datum name, const char *const *names, int count)
{
	for (int i = 0; i < count; i++)
	{
		if (span_is(span_of_text(name), names[i]))
			return i;
	}
	elog(ERROR, "a change has the unknown word \"%s\"", TextDatumGetCString(name));
}

static void
read_change(Datum record, Change *change)
{
	Description *description = &change->description;
	TupleDesc type;
	HeapTupleData tuple = open_record(record, &type);
	ChangeRow row;

	check_change_type(type);
	heap_deform_tuple(&tuple, type, row.values, row.nulls);
	ReleaseTupleDesc(type);
	if (memchr(row.nulls, true, COLUMN_TEMPLATE) != NULL)
		elog(ERROR, "a change lacks its sandbox, time, kind or witness");

	change->ts =
		Min(clamp_time(DatumGetTimestampTz(row.values[COLUMN_TS])), END_OF_WRITABLE_TIME - 1);
	change->kind = place_of(row.values[COLUMN_KIND], change_kind_names, CHANGE_KIND_COUNT);
	change->witness = place_of(row.values[COLUMN_WITNESS], witness_names, WITNESS_COUNT);
	for (Trait trait = 0; trait < TRAIT_COUNT; trait++)
		change->traits |= !row.nulls[COLUMN_TEMPLATE + trait] << trait;

	if (change_gives(change, TRAIT_TEMPLATE))
		description->template = span_of_text(row.values[COLUMN_TEMPLATE]);
	if (change_gives(change, TRAIT_VCPUS))
		description->vcpus = DatumGetFloat8(row.values[COLUMN_VCPUS]);
	if (change_gives(change, TRAIT_MEMORY))
		description->memory_bytes = DatumGetInt64(row.values[COLUMN_MEMORY]);
	if (change_gives(change, TRAIT_LABELS))
	{
		const Jsonb *labels = DatumGetJsonbP(row.values[COLUMN_LABELS]);

		if (JB_ROOT_IS_OBJECT(labels) && JB_ROOT_COUNT(labels) > 0)
			description->labels = (Span){(const char *) &labels->root, VARSIZE(labels) - VARHDRSZ};
	}
	if (change_describes(change) && !row.nulls[COLUMN_RECORDED_AT])
		change->recorded_at = DatumGetTimestampTz(row.values[COLUMN_RECORDED_AT]);
	if (change->kind == CHANGE_METERED && !row.nulls[COLUMN_SENT_BYTES])
		change->sent_bytes = Max(DatumGetInt64(row.values[COLUMN_SENT_BYTES]), 0);
}

static HeapTuple
change_to_tuple(TupleDesc type, const LedgerRow *ledger, const Change *change)
{
	const Description *description = &change->description;
	ChangeRow row = {
		.values = {ledger->values[LEDGER_WORKSPACE], ledger->values[LEDGER_SANDBOX],
				   TimestampTzGetDatum(change->ts),
				   CStringGetTextDatum(change_kind_names[change->kind]),
				   CStringGetTextDatum(witness_names[change->witness]),
				   PointerGetDatum(cstring_to_text_with_len(description->template.data,
															(int) description->template.length)),
				   Float8GetDatum(description->vcpus), Int64GetDatum(description->memory_bytes),
				   JsonbPGetDatum(labels_to_jsonb(description->labels)),
				   TimestampTzGetDatum(change->recorded_at), Int64GetDatum(change->sent_bytes)},
		.nulls = {[COLUMN_RECORDED_AT] = !change_describes(change),
				  [COLUMN_SENT_BYTES] = change->kind != CHANGE_METERED}};

	for (Trait trait = 0; trait < TRAIT_COUNT; trait++)
		row.nulls[COLUMN_TEMPLATE + trait] = !change_gives(change, trait);
	check_change_type(type);
	return heap_form_tuple(type, row.values, row.nulls);
}

/* It lasts for the whole query. */
static TupleDesc
result_type(FunctionCallInfo fcinfo)
{
	if (fcinfo->flinfo->fn_extra == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(fcinfo->flinfo->fn_mcxt);
		TupleDesc type;

		if (get_call_result_type(fcinfo, NULL, &type) != TYPEFUNC_COMPOSITE)
			elog(ERROR, "the function must return a row");
		fcinfo->flinfo->fn_extra = type;
		MemoryContextSwitchTo(caller);
	}
	return fcinfo->flinfo->fn_extra;
}

static void
set_time(LedgerRow *row, LedgerColumn column, TimestampTz ts, bool is_known)
{
	row->values[column] = TimestampTzGetDatum(ts);
	row->nulls[column] = !is_known;
}

/* The columns by which reports find a ledger.  What earlier parts hold is not known here. */
static void
set_bounds(LedgerRow *row, const Changes *changes)
{
	bool has_parts = DatumGetInt32(row->values[LEDGER_EARLIER_PARTS]) > 0;
	TimestampTz first = DT_NOEND;
	TimestampTz last = DT_NOBEGIN;
	Phase *phases;
	int count = phases_of(changes, NULL, &phases);
	State state = phases[count - 1].state;

	foreach_change(change, changes)
	{
		if (change->kind > CHANGE_SEEN)
		{
			first = Min(first, change->ts);
			last = change->ts;
		}
	}
	if (has_parts && !row->nulls[LEDGER_FIRST_TS])
		first = Min(first, DatumGetTimestampTz(row->values[LEDGER_FIRST_TS]));

	set_time(row, LEDGER_FIRST_TS, first, first != DT_NOEND);
	set_time(row, LEDGER_LAST_TS, state_is_live(state) ? DT_NOEND : last, first != DT_NOEND);
	set_time(row, LEDGER_SAMPLED_UNTIL, count > 1 && !has_parts ? phases[1].start : DT_NOEND,
			 phases[0].state == STATE_SAMPLED || has_parts);
}

static Datum
ledger_result(FunctionCallInfo fcinfo, LedgerRow *row, Changes *changes)
{
	TupleDesc type = result_type(fcinfo);
	Jsonb *texts;

	if (type->natts != LEDGER_COLUMN_COUNT)
		elog(ERROR, "the columns of sandbox_ledgers have been altered");

	changes_settle(changes);
	set_bounds(row, changes);
	row->values[LEDGER_CHANGES] = PointerGetDatum(changes_pack(changes, &texts));
	row->values[LEDGER_TEXTS] = PointerGetDatum(texts);
	row->nulls[LEDGER_TEXTS] = texts == NULL;
	return HeapTupleGetDatum(heap_form_tuple(type, row->values, row->nulls));
}

static bool
next_record(ArrayIterator records, Datum *record)
{
	bool is_null = true;

	while (is_null)
	{
		if (!array_iterate(records, record, &is_null))
			return false;
	}
	return true;
}

/* SQL: ledger_of(workspace, sandbox, change[]) */
PG_FUNCTION_INFO_V1(crabtel_ledger_of);
Datum
crabtel_ledger_of(PG_FUNCTION_ARGS)
{
	ArrayIterator records = array_create_iterator(PG_GETARG_ARRAYTYPE_P(2), 0, NULL);
	LedgerRow row = {
		.values = {[LEDGER_WORKSPACE] = PG_GETARG_DATUM(0), [LEDGER_SANDBOX] = PG_GETARG_DATUM(1)}};
	Changes changes = changes_begin();
	Datum record;

	while (next_record(records, &record))
		read_change(record, changes_extend(&changes));
	return ledger_result(fcinfo, &row, &changes);
}

/* SQL: the first ledger, with the entries of the second. */
PG_FUNCTION_INFO_V1(crabtel_merged_ledger);
Datum
crabtel_merged_ledger(PG_FUNCTION_ARGS)
{
	Changes changes = changes_begin();
	LedgerRow row = read_ledger(PG_GETARG_DATUM(0), &changes);

	read_ledger(PG_GETARG_DATUM(1), &changes);
	return ledger_result(fcinfo, &row, &changes);
}

/* SQL: what stays of a ledger once it has been copied to another part: enough for its bounds. */
PG_FUNCTION_INFO_V1(crabtel_continued_ledger);
Datum
crabtel_continued_ledger(PG_FUNCTION_ARGS)
{
	Changes changes = changes_begin();
	Changes kept = changes_begin();
	LedgerRow row = read_ledger(PG_GETARG_DATUM(0), &changes);
	int states = 0;

	for (int i = changes.count - 1; i >= 0 && states < KEPT_STATES; i--)
	{
		const Change *change = &changes.items[i];

		if (change_sets_state(change) || (change->kind > CHANGE_SEEN && kept.count == 0))
			*changes_extend(&kept) = *change;
		states += change_sets_state(change);
	}
	row.values[LEDGER_EARLIER_PARTS] =
		Int32GetDatum(DatumGetInt32(row.values[LEDGER_EARLIER_PARTS]) + 1);
	return ledger_result(fcinfo, &row, &kept);
}

/* SQL: the state that a ledger ends in, or NULL. */
PG_FUNCTION_INFO_V1(crabtel_last_state);
Datum
crabtel_last_state(PG_FUNCTION_ARGS)
{
	Changes changes = changes_begin();
	Phase *phases;
	int count;

	read_ledger(PG_GETARG_DATUM(0), &changes);
	count = phases_of(&changes, NULL, &phases);
	if (state_names[phases[count - 1].state] == NULL)
		PG_RETURN_NULL();
	PG_RETURN_TEXT_P(cstring_to_text(state_names[phases[count - 1].state]));
}

/* SQL: from all parts of a ledger, a change that gives what is known of the sandbox at a time. */
PG_FUNCTION_INFO_V1(crabtel_description_at);
Datum
crabtel_description_at(PG_FUNCTION_ARGS)
{
	ArrayIterator records = array_create_iterator(PG_GETARG_ARRAYTYPE_P(0), 0, NULL);
	Change result = {.ts = PG_GETARG_TIMESTAMPTZ(1), .kind = CHANGE_DESCRIBED};
	const Description *known = &result.description;
	Changes changes = changes_begin();
	LedgerRow row;
	Datum record;
	Life life;

	if (!next_record(records, &record))
		PG_RETURN_NULL();
	do
		row = read_ledger(record, &changes);
	while (next_record(records, &record));

	changes_settle(&changes);
	life = life_of(&changes, NULL);
	result.description = life_at(&life, result.ts)->description;
	result.traits =
		(known->template.length > 0) << TRAIT_TEMPLATE | (known->vcpus >= 0) << TRAIT_VCPUS |
		(known->memory_bytes >= 0) << TRAIT_MEMORY | (known->labels.length > 0) << TRAIT_LABELS;
	return HeapTupleGetDatum(change_to_tuple(result_type(fcinfo), &row, &result));
}

/* SQL: the entries of one part of a ledger, as rows. */
PG_FUNCTION_INFO_V1(crabtel_changes_in);
Datum
crabtel_changes_in(PG_FUNCTION_ARGS)
{
	const ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	Changes changes = changes_begin();
	LedgerRow row = read_ledger(PG_GETARG_DATUM(0), &changes);

	InitMaterializedSRF(fcinfo, 0);
	foreach_change(change, &changes)
		tuplestore_puttuple(result->setResult, change_to_tuple(result->setDesc, &row, change));
	return 0;
}
