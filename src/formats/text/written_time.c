/*
 * written_time.c
 *	  Reads a date and a time of day, in any spelling that has one meaning.
 *
 * The text is first taken apart into the numbers of its date, a month's name, a clock and a
 * zone, in whatever order they come.  Then each usual order of year, month and day is tried,
 * and all that fit must agree.  DecodeDateTime() would let the session's DateStyle choose.
 */
#include "postgres.h"

#include "utils/datetime.h"

#include "base/characters.h"
#include "formats/text/numeral.h"
#include "formats/text/time_zone.h"
#include "formats/text/written_time.h"

#define MAX_TIME_BYTES 127
#define DIGITS "0123456789"
#define LETTERS "abcdefghijklmnopqrstuvwxyz"

#define NOT_A_TIME "is not a Unix time or like 2026-05-07T07:42:18Z"

/* As in POSIX, a year of two digits is from 1969 to 2068. */
#define FIRST_SHORT_YEAR 1969

typedef struct Number
{
	int value;
	int digits;
} Number;

/* A zeroed one has no part yet. */
typedef struct Parts
{
	const char *next; /* in a copy of the text that is in lower case, and ends in a NUL */

	Number date[3];
	int date_count;
	int named_month; /* from 1 */
	int weekday;	 /* from 1, which is Sunday */

	bool has_clock;
	int hour;
	int64 within_hour;
	char half_day; /* the a or p of AM and PM */

	bool has_offset;
	int seconds_east;
	char zone[MAX_TIME_BYTES + 1];
} Parts;

static const char *const month_names[] = {"january",  "february", "march",	"april",	 "may",
										  "june",	  "july",	  "august", "september", "october",
										  "november", "december", NULL};

static bool
skip(Parts *parts, const char *text)
{
	bool is_there = strncmp(parts->next, text, strlen(text)) == 0;

	parts->next += is_there ? strlen(text) : 0;
	return is_there;
}

static bool
skip_word(Parts *parts, const char *word)
{
	return strspn(parts->next, LETTERS) == strcspn(word, ".") && skip(parts, word);
}

static int
digits_ahead(const Parts *parts)
{
	return (int) strspn(parts->next, DIGITS);
}

/* The caller has seen that there are so many. */
static Number
take_digits(Parts *parts, int count)
{
	Number number = {.digits = count};

	while (count-- > 0)
		number.value = number.value * 10 + (*parts->next++ - '0');
	return number;
}

static bool
is_date_whole(const Parts *parts)
{
	return parts->date_count + (parts->named_month > 0) >= 3;
}

/* Two digits of minutes or seconds after "separator", which may be empty; or else -1. */
static int
take_sixtieths(Parts *parts, const char *separator)
{
	size_t length = strlen(separator);

	if (strncmp(parts->next, separator, length) != 0 || strspn(parts->next + length, DIGITS) < 2)
		return -1;
	parts->next += length;
	return take_digits(parts, 2).value;
}

/* 7:42, 07:42:18.5, 074218, 07.42.18, or the 7 of "7 pm". */
static bool
take_clock(Parts *parts)
{
	int digits = digits_ahead(parts);
	char before = parts->next[-1];
	char separator[2] = {0};
	int minute;
	int second;

	if (parts->has_clock || !(digits == 1 || digits == 2 || digits == 4 || digits == 6))
		return false;
	parts->has_clock = true;
	parts->hour = take_digits(parts, Min(digits, 2)).value;
	if (digits <= 2 && is_one_of(*parts->next, ":.-"))
		separator[0] = *parts->next;
	minute = take_sixtieths(parts, separator);
	second = minute >= 0 ? take_sixtieths(parts, separator) : -1;

	if (minute > 59 || second > 60)
		return false;

	/* Without seconds these may be a fraction of a day or of an hour, or a zone such as -05:00. */
	if (second < 0 && (is_one_of(before, ".-") || is_one_of(separator[0], ".-") ||
					   (before == ',' && separator[0] != ':')))
		return false;
	parts->within_hour = Max(minute, 0) * USECS_PER_MINUTE + Max(second, 0) * USECS_PER_SEC;

	if (second >= 0 && is_one_of(parts->next[0], ".,") && is_one_of(parts->next[1], DIGITS))
	{
		parts->next++;
		for (int64 unit = USECS_PER_SEC / 10; is_one_of(*parts->next, DIGITS); unit /= 10)
			parts->within_hour += unit * take_digits(parts, 1).value;
	}
	return digits_ahead(parts) == 0;
}

static bool
take_number(Parts *parts)
{
	int digits = digits_ahead(parts);

	if (is_date_whole(parts) || (digits <= 2 && parts->next[digits] == ':'))
		return take_clock(parts);

	/* ISO 8601's basic form, which the clock may follow at once. */
	if (digits >= 8 && parts->date_count == 0 && parts->named_month == 0)
	{
		parts->date[0] = take_digits(parts, 4);
		parts->date[1] = take_digits(parts, 2);
		parts->date[2] = take_digits(parts, 2);
		parts->date_count = 3;
		return true;
	}
	if (digits == 3 || digits > 4)
		return false;

	parts->date[parts->date_count++] = take_digits(parts, digits);
	if (digits == 4)
		skip(parts, ":");
	else if (!skip_word(parts, "st") && !skip_word(parts, "nd") && !skip_word(parts, "rd"))
		skip_word(parts, "th");
	return true;
}

/* +2, +02, +0200 or +02:00.  Go writes it twice for a zone that has no name. */
static bool
take_offset(Parts *parts)
{
	int sign = *parts->next++ == '-' ? -1 : 1;
	int digits = digits_ahead(parts);
	int hours = take_digits(parts, Min(digits, 2)).value;
	int minutes = take_sixtieths(parts, digits == 4 ? "" : ":");
	int seconds_east = sign * (hours * SECS_PER_HOUR + Max(minutes, 0) * SECS_PER_MINUTE);

	if (digits == 0 || digits_ahead(parts) > 0 || hours > MAX_TZDISP_HOUR || minutes > 59 ||
		(parts->has_offset && seconds_east != parts->seconds_east))
		return false;

	/* Any other name before it would be a rule, as in CET-1, whose sign is the other way round. */
	if (parts->zone[0] != '\0' && strcmp(parts->zone, "gmt") != 0 &&
		strcmp(parts->zone, "utc") != 0)
		return false;
	parts->has_offset = true;
	parts->seconds_east = seconds_east;
	return true;
}

/* Take a name, or three or more of its first letters.  Sets "place", which counts from 1. */
static bool
take_name(Parts *parts, const char *const *names, int *place)
{
	size_t length = strspn(parts->next, LETTERS);

	for (int i = 0; names[i] != NULL && length >= 3 && *place == 0; i++)
	{
		if (pg_strncasecmp(parts->next, names[i], length) == 0)
		{
			parts->next += length;
			*place = i + 1;
			return true;
		}
	}
	return false;
}

static bool
take_word(Parts *parts)
{
	char initial = *parts->next;
	size_t length = strspn(parts->next, LETTERS);

	if (!parts->has_clock &&
		(skip_word(parts, "t") || skip_word(parts, "at") || skip_word(parts, "of")))
		return true;
	if ((!is_date_whole(parts) && take_name(parts, month_names, &parts->named_month)) ||
		take_name(parts, days, &parts->weekday))
		return true;
	if (!parts->has_clock)
		return false;

	if (skip_word(parts, "am") || skip_word(parts, "pm") || skip_word(parts, "a.m") ||
		skip_word(parts, "p.m"))
	{
		bool is_first = parts->half_day == '\0';

		parts->half_day = initial;
		return is_first;
	}

	/* Go's time.String() ends in a reading of the monotonic clock. */
	if (skip(parts, "m="))
	{
		parts->next += strspn(parts->next, "+-." DIGITS);
		return true;
	}

	if (parts->zone[0] != '\0')
		return false;
	if (parts->next[length] == '/')
		length = strspn(parts->next, LETTERS "/_-");
	strlcpy(parts->zone, parts->next, length + 1);
	parts->next += length;
	return true;
}

static bool
take_part(Parts *parts)
{
	char c = *parts->next;

	if (is_one_of(c, DIGITS))
		return take_number(parts);
	if (is_one_of(c, LETTERS))
		return take_word(parts);

	/* A dash after the clock still parts a date, as in 07:42 07-May-2026. */
	if (parts->has_clock && is_one_of(c, "+-") &&
		(is_date_whole(parts) || parts->next[-1] == ' ' || parts->date_count == 0))
		return take_offset(parts);

	/* Mail, JavaScript and Java name the zone in brackets after its offset. */
	if (parts->has_offset && is_one_of(c, "(["))
	{
		parts->next += strcspn(parts->next, ")]");
		return true;
	}

	/* A point right after the clock would begin a fraction of a minute. */
	if (parts->has_clock && is_date_whole(parts) && is_one_of(parts->next[1], DIGITS) && c != ' ')
		return false;
	parts->next++;
	return is_one_of(c, " ,./-_()[]");
}

/* The Julian day, or 0 if the calendar has no such day. */
static int
day_of(Number year, Number month, Number day)
{
	if (year.digits == 2)
		year.value += year.value >= FIRST_SHORT_YEAR % 100 ? 1900 : 2000;
	if (year.digits == 1 || year.value == 0 || month.digits > 2 || month.value < 1 ||
		month.value > MONTHS_PER_YEAR || day.digits > 2 || day.value < 1 ||
		day.value > day_tab[isleap(year.value)][month.value - 1])
		return 0;
	return date2j(year.value, month.value, day.value);
}

static const char *
find_day(const Parts *parts, int *day)
{
	const Number *date = parts->date;
	Number month = {parts->named_month, 2};
	int readings[3] = {0};

	if (!is_date_whole(parts))
		return parts->date_count + (parts->named_month > 0) == 2
				   ? "is ambiguous: it lacks the year or the day; write it as 2026-05-07"
				   : NOT_A_TIME;

	if (parts->named_month == 0)
	{
		readings[0] = day_of(date[0], date[1], date[2]);
		readings[1] = day_of(date[2], date[1], date[0]);
		readings[2] = day_of(date[2], date[0], date[1]);
	}
	else
		readings[0] =
			date[0].digits == 4 ? day_of(date[0], month, date[1]) : day_of(date[1], month, date[0]);

	*day = Max(readings[0], Max(readings[1], readings[2]));
	if (*day == 0)
		return "is a day that the calendar does not have";
	if (readings[1] != 0 && readings[2] != 0 && readings[1] != readings[2])
		return "is ambiguous: either the day or the month may come first; write it as 2026-05-07";
	if (readings[0] != 0 && (readings[1] | readings[2]) != 0 &&
		readings[0] != Max(readings[1], readings[2]))
		return "is ambiguous: the year may come first or last; write it as 2026-05-07";
	if (parts->weekday != 0 && parts->weekday != j2day(*day) + 1)
		return "names a weekday that is not its date's";
	return NULL;
}

static const char *
put_together(Parts *parts, TimestampTz *result)
{
	int hour = parts->hour;
	int day;
	const char *complaint = find_day(parts, &day);
	Timestamp local;

	if (complaint != NULL)
		return complaint;
	if (parts->half_day != '\0' ? hour < 1 || hour > 12
								: hour * USECS_PER_HOUR + parts->within_hour > USECS_PER_DAY)
		return "has an hour that the clock does not have";
	if (parts->half_day != '\0')
		hour = hour % 12 + (parts->half_day == 'p' ? 12 : 0);

	/* An offset says more than a name beside it, and a time with neither is in UTC. */
	local = (day - POSTGRES_EPOCH_JDATE) * USECS_PER_DAY + hour * USECS_PER_HOUR;
	if (!parts->has_offset && parts->zone[0] != '\0')
		complaint = time_zone_offset(parts->zone,
									 local + parts->within_hour / USECS_PER_SEC * USECS_PER_SEC,
									 &parts->seconds_east);
	*result = local + parts->within_hour - parts->seconds_east * USECS_PER_SEC;
	return complaint;
}

const char *
written_time_read(Span text, TimestampTz *result)
{
	/* The first blank lets every part look at the character before it. */
	char copy[1 + MAX_TIME_BYTES + 1] = " ";
	char *out = copy + 1;
	Parts parts = {.next = out};

	if (text.length > MAX_TIME_BYTES || memchr(text.data, '\0', text.length) != NULL)
		return NOT_A_TIME;
	for (const char *c = text.data, *end = c + text.length; c < end;)
	{
		size_t blank = blank_length(c, end);

		*out++ = (char) (blank > 0 ? ' ' : pg_ascii_tolower(*c));
		c += Max(blank, 1);
	}

	while (*parts.next != '\0')
	{
		if (!take_part(&parts))
			return NOT_A_TIME;
	}
	return put_together(&parts, result);
}
