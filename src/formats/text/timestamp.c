/*
 * timestamp.c
 *	  Reads, writes and rounds times.
 *
 * timestamptz_in() will not do: it raises errors, depends on the session's
 * DateStyle and TimeZone, and takes words like "yesterday".
 */
#include "postgres.h"

#include "fmgr.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/timestamp.h"

#include "base/characters.h"
#include "formats/text/timestamp.h"

typedef struct Cursor
{
	const char *next;
	const char *end;
} Cursor;

static bool
at_digit(const Cursor *cursor)
{
	return cursor->next < cursor->end && *cursor->next >= '0' && *cursor->next <= '9';
}

/* Skip one character, if it is one of "choices". */
static bool
skip_one(Cursor *cursor, const char *choices)
{
	if (cursor->next == cursor->end || !is_one_of(*cursor->next, choices))
		return false;
	cursor->next++;
	return true;
}

static bool
skip_word(Cursor *cursor, const char *word)
{
	size_t length = strlen(word);

	if ((size_t) (cursor->end - cursor->next) < length ||
		pg_strncasecmp(cursor->next, word, length) != 0)
		return false;
	cursor->next += length;
	return true;
}

static void
skip_spaces(Cursor *cursor)
{
	while (skip_one(cursor, " \t"))
		;
}

static bool
read_digits(Cursor *cursor, int count, int max, int *value)
{
	for (*value = 0; count > 0; count--)
	{
		if (!at_digit(cursor))
			return false;
		*value = *value * 10 + (*cursor->next++ - '0');
	}
	return *value <= max;
}

static bool
read_date(Cursor *cursor, TimestampTz *midnight)
{
	int year;
	int month;
	int day;

	if (!read_digits(cursor, 4, 9999, &year) || !skip_one(cursor, "-/") ||
		!read_digits(cursor, 2, MONTHS_PER_YEAR, &month) || !skip_one(cursor, "-/") ||
		!read_digits(cursor, 2, 31, &day) || year == 0 || month == 0 || day == 0 ||
		day > day_tab[isleap(year)][month - 1])
		return false;
	*midnight = (date2j(year, month, day) - POSTGRES_EPOCH_JDATE) * USECS_PER_DAY;
	return true;
}

static bool
read_time_of_day(Cursor *cursor, int64 *microseconds)
{
	int hour;
	int minute;
	int second = 0;

	if (!read_digits(cursor, 2, 23, &hour) || !skip_one(cursor, ":") ||
		!read_digits(cursor, 2, 59, &minute) ||
		(skip_one(cursor, ":") && !read_digits(cursor, 2, 60, &second)))
		return false;
	*microseconds = hour * USECS_PER_HOUR + minute * USECS_PER_MINUTE + second * USECS_PER_SEC;

	if (skip_one(cursor, ".,"))
	{
		for (int64 unit = USECS_PER_SEC / 10; at_digit(cursor); unit /= 10)
			*microseconds += unit * (*cursor->next++ - '0');
	}
	return true;
}

/* No zone means UTC.  Abbreviations other than UTC and GMT are ambiguous. */
static bool
read_zone(Cursor *cursor, int64 *offset)
{
	int hours;
	int minutes = 0;
	int sign;

	*offset = 0;
	skip_spaces(cursor);
	if (skip_one(cursor, "Zz") || skip_word(cursor, "UTC") || skip_word(cursor, "GMT") ||
		!skip_one(cursor, "+-"))
		return true;

	sign = cursor->next[-1] == '-' ? -1 : 1;
	if (!read_digits(cursor, 2, MAX_TZDISP_HOUR, &hours) ||
		((skip_one(cursor, ":") || at_digit(cursor)) && !read_digits(cursor, 2, 59, &minutes)))
		return false;
	*offset = sign * (hours * USECS_PER_HOUR + minutes * USECS_PER_MINUTE);

	/* Go prints the zone's name after its offset. */
	skip_spaces(cursor);
	while (skip_one(cursor, "ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
		;
	return true;
}

/* Read an RFC 3339 time, or one of its looser ISO 8601 relatives. */
bool
timestamp_parse(const char *text, size_t length, TimestampTz *result)
{
	Cursor cursor = {.next = text, .end = text + length};
	TimestampTz midnight;
	int64 time_of_day;
	int64 offset;

	skip_spaces(&cursor);
	if (!read_date(&cursor, &midnight) || !skip_one(&cursor, "Tt ") ||
		!read_time_of_day(&cursor, &time_of_day) || !read_zone(&cursor, &offset))
		return false;
	skip_spaces(&cursor);

	*result = midnight + time_of_day - offset;
	return cursor.next == cursor.end;
}

bool
timestamp_is_writable(TimestampTz time)
{
	return time >= FIRST_WRITABLE_TIME && time < END_OF_WRITABLE_TIME;
}

/* In UTC, with a fraction only if there is one: 2026-05-07T07:42:18Z. */
char *
timestamp_rfc3339(TimestampTz time)
{
	struct pg_tm fields;
	fsec_t fraction;
	char buffer[MAXDATELEN + 1];

	if (TIMESTAMP_NOT_FINITE(time) || timestamp2tm(time, NULL, &fields, &fraction, NULL, NULL) != 0)
		ereport(ERROR, errcode(ERRCODE_DATETIME_VALUE_OUT_OF_RANGE),
				errmsg("timestamp out of range"));
	EncodeDateTime(&fields, fraction, false, 0, NULL, USE_XSD_DATES, buffer);
	return psprintf("%sZ", buffer);
}

PG_FUNCTION_INFO_V1(crabtel_rfc3339);
Datum
crabtel_rfc3339(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text(timestamp_rfc3339(PG_GETARG_TIMESTAMPTZ(0))));
}
