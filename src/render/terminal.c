/*
 * terminal.c
 *	  Cells for the views that people read in psql.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "fmgr.h"
#include "lib/stringinfo.h"
#include "mb/pg_wchar.h"
#include "utils/array.h"
#include "utils/builtins.h"

#define MAX_CELL_WIDTH 1000
#define BAR_LEVELS 8

/* psql passes SQL_ASCII through untouched, and terminals speak UTF-8. */
static bool
can_use_unicode(void)
{
	return GetDatabaseEncoding() == PG_UTF8 || GetDatabaseEncoding() == PG_SQL_ASCII;
}

static int
width_argument(int width)
{
	if (width < 1 || width > MAX_CELL_WIDTH)
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("width must be between 1 and %d", MAX_CELL_WIDTH));
	return width;
}

/* Append one bar for a share of 0 to 1, or a gap for NaN. */
static void
append_bar(StringInfo line, double share)
{
	int level = isnan(share) ? 0 : (int) rint(Max(Min(share, 1), 0) * (BAR_LEVELS - 1));

	if (isnan(share))
		appendStringInfoChar(line, ' ');
	else if (can_use_unicode())
		appendStringInfo(line, "\xe2\x96%c", 0x81 + level); /* U+2581 to U+2588 */
	else
		appendStringInfoChar(line, "_.-:=+*#"[level]);
}

/* The largest finite value in a range, or NaN. */
static double
peak_of(const Datum *values, const bool *nulls, int64 from, int64 to)
{
	double peak = NAN;

	for (int64 i = from; i < to; i++)
	{
		if (!nulls[i] && isfinite(DatumGetFloat8(values[i])))
			peak = fmax(peak, DatumGetFloat8(values[i]));
	}
	return peak;
}

/*
 * SQL: sparkline(values, top, width).  Where several values share a bar it
 * shows their peak, so that a spike is never averaged away.
 */
PG_FUNCTION_INFO_V1(crabtel_sparkline);
Datum
crabtel_sparkline(PG_FUNCTION_ARGS)
{
	int width = width_argument(PG_GETARG_INT32(2));
	Datum *values;
	bool *nulls;
	int count;
	double top;
	StringInfoData line;

	deconstruct_array(PG_GETARG_ARRAYTYPE_P(0), FLOAT8OID, sizeof(float8), FLOAT8PASSBYVAL,
					  TYPALIGN_DOUBLE, &values, &nulls, &count);
	top = peak_of(values, nulls, 0, count);
	if (count < 2 || isnan(top))
		PG_RETURN_NULL();

	top = fmax(top, PG_GETARG_FLOAT8(1));
	width = Min(width, count);
	initStringInfo(&line);
	for (int64 bar = 0; bar < width; bar++)
	{
		double peak = peak_of(values, nulls, bar * count / width, (bar + 1) * count / width);

		append_bar(&line, top > 0 ? peak / top : peak);
	}
	PG_RETURN_TEXT_P(cstring_to_text(line.data));
}

static int
display_width(const char *character)
{
	return Max(pg_dsplen(character), 1);
}

/*
 * SQL: fit(text, width).  Leaves out the middle of what is too wide, since
 * names in a fleet tend to differ at the end.  Control characters become spaces.
 */
PG_FUNCTION_INFO_V1(crabtel_fit);
Datum
crabtel_fit(PG_FUNCTION_ARGS)
{
	const char *content = text_to_cstring(PG_GETARG_TEXT_PP(0));
	int width = width_argument(PG_GETARG_INT32(1));
	int64 total = 0;
	int64 column = 0;
	bool elided = false;
	StringInfoData cell;

	for (const char *c = content; *c != '\0'; c += pg_mblen(c))
		total += display_width(c);

	initStringInfo(&cell);
	for (const char *c = content; *c != '\0'; c += pg_mblen(c))
	{
		bool in_head = column + display_width(c) <= width / 2;
		bool in_tail = total - column <= (width - 1) / 2;

		if (total > width && !in_head && !in_tail)
		{
			if (!elided)
				appendStringInfoString(&cell,
									   GetDatabaseEncoding() == PG_UTF8 ? "\xe2\x80\xa6" : "~");
			elided = true;
		}
		else if (pg_dsplen(c) < 0)
			appendStringInfoChar(&cell, ' ');
		else
			appendBinaryStringInfo(&cell, c, pg_mblen(c));
		column += display_width(c);
	}
	PG_RETURN_TEXT_P(cstring_to_text(cell.data));
}
