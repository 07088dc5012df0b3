/*
 * axes.c
 *	  Round numbers and round times for a chart's axes, and figures with their units.
 *
 * A unit is "B", "B/s", "ms", "%", "/s", "#" for things that come whole, or any
 * word to put after the number.  Times are in UTC.
 */
#include "postgres.h"

#include <math.h>

#include "lib/stringinfo.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/timestamp.h"

#include "render/axes.h"
#include "render/units.h"

#define MAX_VALUE_TICKS 4
#define MAX_TIME_TICKS 6

/* Three digits, or all of the whole ones: 0.0042, 1.5, 12,345 */
static char *
format_number(double value)
{
	int decimals = value == 0 ? 0 : Min(Max(2 - (int) floor(log10(fabs(value))), 0), 6);
	char *digits;
	StringInfoData grouped;
	size_t end;

	if (fabs(value) >= 1e15)
		return psprintf("%.3g", value);

	digits = psprintf("%.*f", decimals, value);
	end = strlen(digits);
	if (decimals > 0)
	{
		while (digits[end - 1] == '0')
			end--;
		digits[end - (digits[end - 1] == '.')] = '\0';
		return digits;
	}

	initStringInfo(&grouped);
	for (size_t i = 0; i < end; i++)
		appendStringInfo(&grouped, "%s%c",
						 i > 0 && digits[i - 1] != '-' && (end - i) % 3 == 0 ? "," : "", digits[i]);
	return grouped.data;
}

/* A missing figure is NaN here. */
char *
format_figure(double value, const char *unit)
{
	if (!isfinite(value))
		return pstrdup("-");
	if (unit[0] == 'B' && value < 1e21)
		return psprintf("%s%s", format_bytes(value), unit + 1);
	if (strcmp(unit, "ms") == 0 && value >= 1000)
		return psprintf("%s s", format_number(value / 1000));
	if (strcmp(unit, "#") == 0 || unit[0] == '\0')
		return format_number(value);
	return psprintf("%s%s%s", format_number(value), unit[0] == '%' || unit[0] == '/' ? "" : " ",
					unit);
}

/* The lines of an axis are at round values, which need no ".0". */
char *
format_level(double value, const char *unit)
{
	char *text = format_figure(value, unit);
	char *zero = unit[0] == 'B' ? strstr(text, ".0") : NULL;

	if (zero != NULL)
		memmove(zero, zero + 2, strlen(zero + 2) + 1);
	return text;
}

/* The distance between the lines of an axis from 0 that reaches "peak". */
double
value_step(double peak, const char *unit)
{
	static const double multiples[] = {1, 2, 2.5, 5};
	double least = Max(peak > 0 ? peak : 1, 1e-3) / MAX_VALUE_TICKS;
	double power = pow(10, floor(log10(least)));

	if (unit[0] == 'B')
		return pow(2, ceil(log2(Max(least, 1))));
	if (unit[0] == '#' && least <= 5)
		return least <= 2 ? ceil(least) : 5;

	for (size_t i = 0; i < lengthof(multiples); i++)
	{
		if (multiples[i] * power >= least * (1 - 1e-9))
			return multiples[i] * power;
	}
	return 10 * power;
}

int64
time_step(int64 span)
{
	static const int seconds[] = {1,	 2,		5,	   10,	  15,	  30,	  60,
								  120,	 300,	600,   900,	  1800,	  3600,	  7200,
								  10800, 21600, 43200, 86400, 172800, 604800, 1209600};
	int64 step = 0;

	for (size_t i = 0; i < lengthof(seconds) && step * MAX_TIME_TICKS < span; i++)
		step = seconds[i] * USECS_PER_SEC;
	while (step * MAX_TIME_TICKS < span)
		step *= 2;
	return Max(step, USECS_PER_SEC);
}

static struct pg_tm
utc_fields(TimestampTz time)
{
	struct pg_tm fields;
	fsec_t fraction;

	if (timestamp2tm(time, NULL, &fields, &fraction, NULL, NULL) != 0)
		ereport(ERROR, errcode(ERRCODE_DATETIME_VALUE_OUT_OF_RANGE),
				errmsg("timestamp out of range"));
	return fields;
}

/* A midnight shows its date. */
char *
format_tick(TimestampTz time, int64 step)
{
	struct pg_tm at = utc_fields(time);

	if (step > 60 * USECS_PER_DAY)
		return psprintf("%s %d", months[at.tm_mon - 1], at.tm_year);
	if (time % USECS_PER_DAY == 0)
		return psprintf("%s %d", months[at.tm_mon - 1], at.tm_mday);
	if (step < USECS_PER_MINUTE)
		return psprintf("%02d:%02d:%02d", at.tm_hour, at.tm_min, at.tm_sec);
	return psprintf("%02d:%02d", at.tm_hour, at.tm_min);
}

char *
format_instant(TimestampTz time)
{
	struct pg_tm at = utc_fields(time);

	return psprintf("%s %d, %02d:%02d:%02d UTC", months[at.tm_mon - 1], at.tm_mday, at.tm_hour,
					at.tm_min, at.tm_sec);
}

/* SQL: a figure with its unit, or "-". */
PG_FUNCTION_INFO_V1(crabtel_figure);
Datum
crabtel_figure(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text(
		format_figure(PG_ARGISNULL(0) ? NAN : PG_GETARG_FLOAT8(0),
					  PG_ARGISNULL(1) ? "" : text_to_cstring(PG_GETARG_TEXT_PP(1)))));
}
