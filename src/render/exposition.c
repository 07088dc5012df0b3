/*
 * exposition.c
 *	  An aggregate that writes series in the Prometheus text format.
 *
 * Families come by name, and a family's lines by their labels.  Sorting in SQL
 * would carry each family's help along with every line, and spill to disk.
 */
#include "postgres.h"

#include "common/shortest_dec.h"
#include "lib/stringinfo.h"
#include "utils/builtins.h"

#include "base/id_table.h"

typedef enum SeriesArgument
{
	SERIES_NAME = 1,
	SERIES_TYPE,
	SERIES_HELP,
	SERIES_LABELS,
	SERIES_VALUE,
	SERIES_PLACE, /* among the lines with the same labels */
	SERIES_SUFFIX,
	SERIES_LAST_LABEL,
} SeriesArgument;

typedef struct Family
{
	Id name;
	const char *type;
	const char *help;
	List *lines;
} Family;

typedef struct Line
{
	const char *labels;
	int64 place;
	const char *suffix;
	const char *last_label;
	double value;
} Line;

static const char *
text_at(FunctionCallInfo fcinfo, SeriesArgument position)
{
	return PG_ARGISNULL(position) ? "" : text_to_cstring(PG_GETARG_TEXT_PP(position));
}

/* A series without a value is left out. */
PG_FUNCTION_INFO_V1(crabtel_add_series);
Datum
crabtel_add_series(PG_FUNCTION_ARGS)
{
	MemoryContext memory;
	MemoryContext caller;
	HTAB *families;
	Family *family;
	Line *line;
	bool found;

	if (!AggCheckCallContext(fcinfo, &memory))
		elog(ERROR, "function must be called as part of an aggregate");
	families = PG_ARGISNULL(0) ? id_table_create("crabtel families", sizeof(Family), memory)
							   : (HTAB *) PG_GETARG_POINTER(0);
	if (PG_ARGISNULL(SERIES_VALUE))
		PG_RETURN_POINTER(families);
	family = id_table_enter(families, text_at(fcinfo, SERIES_NAME), sizeof(Family), &found);

	caller = MemoryContextSwitchTo(memory);
	if (!found)
	{
		family->type = text_at(fcinfo, SERIES_TYPE);
		family->help = text_at(fcinfo, SERIES_HELP);
	}
	line = palloc(sizeof(Line));
	*line = (Line){.labels = text_at(fcinfo, SERIES_LABELS),
				   .place = PG_ARGISNULL(SERIES_PLACE) ? 0 : PG_GETARG_INT64(SERIES_PLACE),
				   .suffix = text_at(fcinfo, SERIES_SUFFIX),
				   .last_label = text_at(fcinfo, SERIES_LAST_LABEL),
				   .value = PG_GETARG_FLOAT8(SERIES_VALUE)};
	family->lines = lappend(family->lines, line);
	MemoryContextSwitchTo(caller);
	PG_RETURN_POINTER(families);
}

static int
compare_families(const ListCell *a, const ListCell *b)
{
	return strcmp(((const Family *) lfirst(a))->name, ((const Family *) lfirst(b))->name);
}

static int
compare_lines(const ListCell *left, const ListCell *right)
{
	const Line *a = lfirst(left);
	const Line *b = lfirst(right);
	int order = strcmp(a->labels, b->labels);

	return order != 0 ? order : (a->place > b->place) - (a->place < b->place);
}

static void
write_family(StringInfo out, const Family *family)
{
	ListCell *cell;

	appendStringInfo(out, "# HELP crabtel_%s %s\n# TYPE crabtel_%s %s\n", family->name,
					 family->help, family->name, family->type);
	list_sort(family->lines, compare_lines);
	foreach(cell, family->lines)
	{
		const Line *line = lfirst(cell);
		char value[DOUBLE_SHORTEST_DECIMAL_LEN];

		double_to_shortest_decimal_buf(line->value, value);
		appendStringInfo(out, "crabtel_%s%s{%s%s} %s\n", family->name, line->suffix, line->labels,
						 line->last_label, value);
	}
}

PG_FUNCTION_INFO_V1(crabtel_write_series);
Datum
crabtel_write_series(PG_FUNCTION_ARGS)
{
	List *families = id_table_entries((HTAB *) PG_GETARG_POINTER(0));
	StringInfoData out;
	ListCell *cell;

	initStringInfo(&out);
	list_sort(families, compare_families);
	foreach(cell, families)
		write_family(&out, lfirst(cell));
	PG_RETURN_TEXT_P(cstring_to_text_with_len(out.data, out.len));
}
