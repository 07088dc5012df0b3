/*
 * timestamp.c
 *	  Reads, writes and rounds times.
 *
 * timestamptz_in() will not do: it raises errors, depends on the session's
 * DateStyle and TimeZone, and takes words like "yesterday".  This reads only what
 * programs usually write, and does so quickly; any_time.c reads the rest.
 */
#include "postgres.h"

#include "fmgr.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/datetime.h"
#include "utils/timestamp.h"

#include "base/characters.h"
#include "formats/text/timestamp.h"

typedef struct Scanner
{
	const char *next;
	const char *end;
} Scanner;

static bool
at_digit(const Scanner *scanner)
{
	return scanner->next < scanner->end && *scanner->next >= '0' && *scanner->next <= '9';
}

/* Skip one character, if it is one of "choices". */
static bool
skip_one(Scanner *scanner, const char *choices)
{
	if (scanner->next == scanner->end || !is_one_of(*scanner->next, choices))
		return false;
	scanner->next++;
	return true;
}

static bool
skip_word(Scanner *scanner, const char *word)
{
	size_t length = strlen(word);

	if ((size_t) (scanner->end - scanner->next) < length ||
		pg_strncasecmp(scanner->next, word, length) != 0)
		return false;
	scanner->next += length;
	return true;
}

static void
skip_spaces(Scanner *scanner)
{
	while (skip_one(scanner, " \t"))
		;
}

static bool
read_digits(Scanner *scanner, int count, int max, int *value)
{
	for (*value = 0; count > 0; count--)
	{
		if (!at_digit(scanner))
			return false;
		*value = *value * 10 + (*scanner->next++ - '0');
	}
	return *value <= max;
}

static bool
read_date(Scanner *scanner, TimestampTz *midnight)
{
	int year;
	int month;
	int day;

	if (!read_digits(scanner, 4, 9999, &year) || !skip_one(scanner, "-/") ||
		!read_digits(scanner, 2, MONTHS_PER_YEAR, &month) || !skip_one(scanner, "-/") ||
		!read_digits(scanner, 2, 31, &day) || year == 0 || month == 0 || day == 0 ||
		day > day_tab[isleap(year)][month - 1])
		return false;
	*midnight = (date2j(year, month, day) - POSTGRES_EPOCH_JDATE) * USECS_PER_DAY;
	return true;
}

static bool
read_time_of_day(Scanner *scanner, int64 *microseconds)
{
	int hour;
	int minute;
	int second = 0;
	bool has_seconds;

	if (!read_digits(scanner, 2, 23, &hour) || !skip_one(scanner, ":") ||
		!read_digits(scanner, 2, 59, &minute))
		return false;
	has_seconds = skip_one(scanner, ":");
	if (has_seconds && !read_digits(scanner, 2, 60, &second))
		return false;
	*microseconds = hour * USECS_PER_HOUR + minute * USECS_PER_MINUTE + second * USECS_PER_SEC;

	if (has_seconds && skip_one(scanner, ".,"))
	{
		for (int64 unit = USECS_PER_SEC / 10; at_digit(scanner); unit /= 10)
			*microseconds += unit * (*scanner->next++ - '0');
	}
	return true;
}

/* No zone means UTC. */
static bool
read_zone(Scanner *scanner, int64 *offset)
{
	int hours;
	int minutes = 0;
	int sign;

	*offset = 0;
	skip_spaces(scanner);
	if (skip_one(scanner, "Zz") || skip_word(scanner, "UTC") || skip_word(scanner, "GMT") ||
		!skip_one(scanner, "+-"))
		return true;

	sign = scanner->next[-1] == '-' ? -1 : 1;
	if (!read_digits(scanner, 2, MAX_TZDISP_HOUR, &hours) ||
		((skip_one(scanner, ":") || at_digit(scanner)) && !read_digits(scanner, 2, 59, &minutes)))
		return false;
	*offset = sign * (hours * USECS_PER_HOUR + minutes * USECS_PER_MINUTE);

	/* Go prints the zone's name after its offset. */
	skip_spaces(scanner);
	while (skip_one(scanner, "ABCDEFGHIJKLMNOPQRSTUVWXYZ"))
		;
	return true;
}

/* Read an RFC 3339 time, or one of its looser ISO 8601 relatives. */
bool
timestamp_parse(const char *text, size_t length, TimestampTz *result)
{
	Scanner scanner = {.next = text, .end = text + length};
	TimestampTz midnight;
	int64 time_of_day;
	int64 offset;

	skip_spaces(&scanner);
	if (!read_date(&scanner, &midnight) || !skip_one(&scanner, "Tt ") ||
		!read_time_of_day(&scanner, &time_of_day) || !read_zone(&scanner, &offset))
		return false;
	skip_spaces(&scanner);

	*result = midnight + time_of_day - offset;
	return scanner.next == scanner.end;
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
