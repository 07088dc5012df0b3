/*
 * any_time.c
 *	  Reads a time that is written out, or is a number.
 *
 * A number is a Unix time, whose size tells its unit, unless it looks like a date: 20260507,
 * 202605070742, or a spreadsheet's count of days.  As Unix times those would lie before 1983 or
 * after 2285, where nobody has telemetry.  They are read as dates or refused, never guessed.
 */
#include "postgres.h"

#include <math.h>

#include "utils/timestamp.h"

#include "formats/text/any_time.h"
#include "formats/text/numeral.h"
#include "formats/text/timestamp.h"
#include "formats/text/written_time.h"

#define DIGITS "0123456789"

/* The start of year 10000, in microseconds. */
#define UNIX_TIME_LIMIT 253402300800e6
#define MAX_EXACT_MICROSECONDS 9e15

/* The years 1990 to 2099, as spreadsheets count days. */
#define FIRST_SHEET_DAY 32874
#define END_OF_SHEET_DAYS 73051

/* A spreadsheet saves a long number as it shows it, which is like 1.77814E+09. */
#define SHEET_MANTISSA_BYTES 7

#define DOUBTFUL_DIGITS                                                                            \
	"is ambiguous: it may be a Unix time or a date without separators; "                           \
	"write it as 2026-05-07T07:42:18Z"

/* Nanoseconds per unit.  From 2001 to 5138, the size of a Unix time tells its unit. */
static int64
unix_time_unit(double count, int64 usual_unit)
{
	if (count < 1e9)
		return usual_unit * 1000;
	if (count < 1e11)
		return 1000000000;
	if (count < 1e14)
		return 1000000;
	return count < 1e17 ? 1000 : 1;
}

static const char *
read_unix_time(const Numeral *number, int64 usual_unit, TimestampTz *result)
{
	int64 unit = unix_time_unit(number->value, usual_unit);
	double microseconds = number->value * ((double) unit / 1000);

	if (unit == 0 || !(microseconds >= 0 && microseconds < UNIX_TIME_LIMIT))
		return "is not a time between 1970 and 9999";

	/* A double has too few digits for nanoseconds, and for the microseconds of late years. */
	*result = UNIX_EPOCH + (int64) rint(microseconds);
	if (microseconds > MAX_EXACT_MICROSECONDS || unit == 1)
	{
		char *end;
		uint64 exact;

		errno = 0;
		exact = strtou64(number->plain, &end, 10);
		if (*end == '\0' && errno == 0)
			*result = UNIX_EPOCH + (int64) (unit == 1 ? exact / 1000 : exact * (unit / 1000));
	}
	return NULL;
}

/* Has it the length of a date, with or without a clock, and could it begin with a day or a year? */
static bool
looks_like_date(double count)
{
	static const double smallest_of_length[] = {1e5, 1e7, 1e11, 1e13, 1e16};

	for (size_t i = 0; i < lengthof(smallest_of_length); i++)
	{
		if (count >= smallest_of_length[i] && count < 4 * smallest_of_length[i])
			return true;
	}
	return false;
}

/* The year comes first.  After the seconds may be a fraction, or three digits of milliseconds. */
static bool
read_date_digits(const char *number, TimestampTz *result)
{
	int digits = (int) strspn(number, DIGITS);
	const char *fraction = number + digits + (number[digits] == '.');
	char text[MAX_NUMERAL_BYTES];
	int length;

	if (digits < 8 || strncmp(number, "1970", 4) < 0 || strncmp(number, "2100", 4) >= 0 ||
		fraction[strspn(fraction, digits == 14 ? DIGITS : "0")] != '\0')
		return false;
	length = snprintf(text, sizeof(text), "%.*s", Min(digits, 14), number);
	if (digits >= 14)
		length += snprintf(text + length, sizeof(text) - length, ".%.*s0", digits == 17 ? 3 : 6,
						   digits == 17 ? number + 14 : fraction);
	return written_time_read((Span){text, length}, result) == NULL;
}

/* 2026050707 is also a second in 2034.  Until that is near, the hour is as likely. */
static bool
may_be_date_and_hour(const Numeral *number, TimestampTz as_unix_time)
{
	TimestampTz as_date;
	TimestampTz near;

	if (number->value < FIRST_DOUBTFUL_SECONDS || number->value >= 1e10 ||
		!read_date_digits(number->plain, &as_date))
		return false;
	near = GetCurrentTimestamp() + 365 * USECS_PER_DAY;
	return as_date < near && as_unix_time > near;
}

static const char *
read_number(const Numeral *number, int64 usual_unit, TimestampTz *result)
{
	const char *exponent = strstr(number->plain, "E+");
	const char *complaint;

	if (exponent != NULL && exponent - number->plain <= SHEET_MANTISSA_BYTES)
		return "has lost its last digits, as when a spreadsheet saves a long number";
	if (number->doubtful_mark == ',')
		return DOUBTFUL_DIGITS;
	if (looks_like_date(number->value))
		return read_date_digits(number->plain, result) ? NULL : DOUBTFUL_DIGITS;
	if (usual_unit == USECS_PER_SEC && number->value >= FIRST_SHEET_DAY &&
		number->value < END_OF_SHEET_DAYS)
		return "is ambiguous: it may be a Unix time, or a spreadsheet's days since 1900 or 1904; "
			   "format the cell as 2026-05-07 07:42:18";

	complaint = read_unix_time(number, usual_unit, result);
	return complaint == NULL && may_be_date_and_hour(number, *result) ? DOUBTFUL_DIGITS : complaint;
}

/*
 * Returns NULL, or a complaint that never quotes the text.  A Unix time from before 2001 counts
 * in "usual_unit" microseconds, and is refused if that is 0.
 */
const char *
any_time_read(Span text, int64 usual_unit, TimestampTz *result)
{
	Numeral number;

	if (timestamp_parse(text.data, text.length, result))
		return NULL;
	text = without_blanks(text);
	if (numeral_read(text, &number))
		return read_number(&number, usual_unit, result);
	return written_time_read(text, result);
}
