/*
 * units.c
 *	  Bytes and durations as people read them, spelt as Crabbox does.
 */
#include "postgres.h"

#include <math.h>

#include "fmgr.h"
#include "lib/stringinfo.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "render/units.h"

/* 512B, 5.0GiB */
char *
format_bytes(double bytes)
{
	static const char *const units[] = {"KiB", "MiB", "GiB", "TiB", "PiB"};
	size_t unit = 0;

	if (fabs(bytes) < 1024)
		return psprintf("%.0fB", bytes);

	bytes /= 1024;
	for (; unit + 1 < lengthof(units) && fabs(bytes) >= 1024; unit++)
		bytes /= 1024;
	return psprintf("%.1f%s", bytes, units[unit]);
}

/* 10h40m, 2s.  A negative duration comes from a clock that is ahead, and reads 0s. */
char *
format_seconds(int64 seconds)
{
	StringInfoData text;

	if (seconds <= 0)
		return pstrdup("0s");

	initStringInfo(&text);
	if (seconds >= SECS_PER_HOUR)
		appendStringInfo(&text, INT64_FORMAT "h", seconds / SECS_PER_HOUR);
	if (seconds % SECS_PER_HOUR >= SECS_PER_MINUTE)
		appendStringInfo(&text, "%dm", (int) (seconds % SECS_PER_HOUR / SECS_PER_MINUTE));
	if (seconds % SECS_PER_MINUTE > 0)
		appendStringInfo(&text, "%ds", (int) (seconds % SECS_PER_MINUTE));
	return text.data;
}

PG_FUNCTION_INFO_V1(crabtel_format_bytes);
Datum
crabtel_format_bytes(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text(format_bytes(PG_GETARG_FLOAT8(0))));
}

PG_FUNCTION_INFO_V1(crabtel_format_duration);
Datum
crabtel_format_duration(PG_FUNCTION_ARGS)
{
	const Interval *interval = PG_GETARG_INTERVAL_P(0);
	int64 days = (int64) interval->month * DAYS_PER_MONTH + interval->day;

	PG_RETURN_TEXT_P(
		cstring_to_text(format_seconds(days * SECS_PER_DAY + interval->time / USECS_PER_SEC)));
}
