/*
 * row.h
 *	  A tuple taken apart, for triggers and functions that work by column name.
 */
#ifndef CRABTEL_ROW_H
#define CRABTEL_ROW_H

#include "catalog/pg_type.h"
#include "commands/trigger.h"
#include "datatype/timestamp.h"
#include "fmgr.h"
#include "utils/builtins.h"

typedef struct Row
{
	TupleDesc type;
	Datum *values;
	bool *nulls;
} Row;

extern Row row_of_nulls(TupleDesc type);
extern Row row_from_tuple(HeapTuple tuple, TupleDesc type);
extern HeapTuple row_to_tuple(const Row *row);
extern void row_put(Row *row, const char *column, Oid type, Datum value);
extern void row_put_text(Row *row, const char *column, const char *text);
extern void row_put_real(Row *row, const char *column, double value);
extern void row_put_count(Row *row, const char *column, double value);
extern char *row_text(const Row *row, const char *column);
extern List *row_texts(const Row *row, const char *column);
extern bool row_bool(const Row *row, const char *column);
extern int64 row_int64(const Row *row, const char *column);
extern TimestampTz row_time(const Row *row, const char *column);
extern Datum row_value(const Row *row, const char *column, Oid type, bool *is_null);
extern void check_column_types(Relation table, const Oid *types, int count);
extern int column_index(TupleDesc row_type, const char *name, Oid type);

extern void refuse_row(const char *table, const char *problem) __attribute__((noreturn));
extern TriggerData *before_row_trigger(FunctionCallInfo fcinfo);
extern HeapTuple trigger_tuple(const TriggerData *trigger);
extern Row trigger_row(const TriggerData *trigger);

/* A function's text argument, or NULL. */
static inline const char *
optional_text(FunctionCallInfo fcinfo, int position)
{
	return PG_ARGISNULL(position) ? NULL : text_to_cstring(PG_GETARG_TEXT_PP(position));
}

static inline void
row_set(Row *row, int column, Datum value)
{
	row->values[column] = value;
	row->nulls[column] = false;
}

#endif
