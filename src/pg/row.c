/*
 * row.c
 *	  A tuple taken apart, for triggers and functions that work by column name.
 *
 * Every look-up checks the column's type, so that an altered table gives an
 * error and not a crash.
 */
#include "postgres.h"

#include <math.h>

#include "access/htup_details.h"
#include "executor/spi.h"
#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/rel.h"
#include "utils/timestamp.h"

#include "pg/row.h"

Row
row_of_nulls(TupleDesc type)
{
	Row row = {.type = type,
			   .values = palloc0(type->natts * sizeof(Datum)),
			   .nulls = palloc(type->natts * sizeof(bool))};

	memset(row.nulls, true, type->natts * sizeof(bool));
	return row;
}

Row
row_from_tuple(HeapTuple tuple, TupleDesc type)
{
	Row row = row_of_nulls(type);

	heap_deform_tuple(tuple, type, row.values, row.nulls);
	return row;
}

HeapTuple
row_to_tuple(const Row *row)
{
	return heap_form_tuple(row->type, row->values, row->nulls);
}

/* The position of a column, counted from 0. */
int
column_index(TupleDesc row_type, const char *name, Oid type)
{
	int number = SPI_fnumber(row_type, name);

	if (number <= 0 || TupleDescAttr(row_type, number - 1)->atttypid != type)
		ereport(ERROR, errcode(ERRCODE_DATATYPE_MISMATCH),
				errmsg("crabtel needs a column \"%s\" of type %s here", name, format_type_be(type)),
				errhint("The extension's tables must not be altered."));
	return number - 1;
}

/* For code that goes by position. */
void
check_column_types(Relation table, const Oid *types, int count)
{
	TupleDesc row_type = RelationGetDescr(table);

	for (int i = 0; i < count; i++)
	{
		if (row_type->natts != count || TupleDescAttr(row_type, i)->atttypid != types[i])
			elog(ERROR, "table %s has been altered", RelationGetRelationName(table));
	}
}

void
row_put(Row *row, const char *column, Oid type, Datum value)
{
	row_set(row, column_index(row->type, column, type), value);
}

/* Leaves the column as it is if "text" is NULL. */
void
row_put_text(Row *row, const char *column, const char *text)
{
	if (text != NULL)
		row_put(row, column, TEXTOID, CStringGetTextDatum(text));
}

/* Leaves the column as it is unless "value" is finite. */
void
row_put_real(Row *row, const char *column, double value)
{
	if (isfinite(value))
		row_put(row, column, FLOAT8OID, Float8GetDatum(value));
}

/* Leaves the column as it is unless "value" fits a bigint, which NaN does not. */
void
row_put_count(Row *row, const char *column, double value)
{
	if (FLOAT8_FITS_IN_INT64(value))
		row_put(row, column, INT8OID, Int64GetDatum((int64) value));
}

Datum
row_value(const Row *row, const char *column, Oid type, bool *is_null)
{
	int index = column_index(row->type, column, type);

	*is_null = row->nulls[index];
	return row->values[index];
}

/* A copy of a text column, or NULL. */
char *
row_text(const Row *row, const char *column)
{
	bool is_null;
	Datum value = row_value(row, column, TEXTOID, &is_null);

	return is_null ? NULL : TextDatumGetCString(value);
}

/* Copies of the items of a text array that has no NULL. */
List *
row_texts(const Row *row, const char *column)
{
	bool is_null;
	Datum array = row_value(row, column, TEXTARRAYOID, &is_null);
	List *texts = NIL;
	Datum *items;
	int count = 0;

	if (!is_null)
		deconstruct_array(DatumGetArrayTypeP(array), TEXTOID, -1, false, TYPALIGN_INT, &items, NULL,
						  &count);
	for (int i = 0; i < count; i++)
		texts = lappend(texts, TextDatumGetCString(items[i]));
	return texts;
}

/* NULL reads as false. */
bool
row_bool(const Row *row, const char *column)
{
	bool is_null;
	Datum value = row_value(row, column, BOOLOID, &is_null);

	return !is_null && DatumGetBool(value);
}

/* NULL reads as 0. */
int64
row_int64(const Row *row, const char *column)
{
	bool is_null;
	Datum value = row_value(row, column, INT8OID, &is_null);

	return is_null ? 0 : DatumGetInt64(value);
}

/* NULL reads as -infinity. */
TimestampTz
row_time(const Row *row, const char *column)
{
	bool is_null;
	Datum value = row_value(row, column, TIMESTAMPTZOID, &is_null);

	return is_null ? DT_NOBEGIN : DatumGetTimestampTz(value);
}

void
refuse_row(const char *table, const char *problem)
{
	ereport(ERROR, errcode(ERRCODE_CHECK_VIOLATION),
			errmsg("new row for %s is refused: %s", table, problem));
}

TriggerData *
before_row_trigger(FunctionCallInfo fcinfo)
{
	TriggerData *trigger = (TriggerData *) fcinfo->context;

	if (!CALLED_AS_TRIGGER(fcinfo) || !TRIGGER_FIRED_BEFORE(trigger->tg_event) ||
		!TRIGGER_FIRED_FOR_ROW(trigger->tg_event) || TRIGGER_FIRED_BY_DELETE(trigger->tg_event))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be fired before INSERT or UPDATE, for each row"));
	return trigger;
}

/* The row that is about to be stored. */
HeapTuple
trigger_tuple(const TriggerData *trigger)
{
	return TRIGGER_FIRED_BY_UPDATE(trigger->tg_event) ? trigger->tg_newtuple
													  : trigger->tg_trigtuple;
}

Row
trigger_row(const TriggerData *trigger)
{
	return row_from_tuple(trigger_tuple(trigger), RelationGetDescr(trigger->tg_relation));
}
