/*
 * json_values.c
 *	  Reads typed values, in the spellings that people's tools give them.
 *
 * A number may be in quotes, and a whole one may be written 12.0 or 1.2e1.
 * What could mean two things is refused, and the message says why.
 */
#include "postgres.h"

#include <ctype.h>
#include <math.h>

#include "common/int.h"
#include "mb/pg_wchar.h"
#include "utils/timestamp.h"

#include "formats/json/json_values.h"
#include "formats/text/timestamp.h"

#define MAX_NUMBER_LENGTH 64

/* With this exponent, any such number but zero is too large, or a fraction. */
#define MAX_EXPONENT 100

/* The start of year 10000, in microseconds. */
#define UNIX_TIME_LIMIT 253402300800e6

/* Check UTF-8 bytes of the input, and bring them into the database's encoding. */
bool
json_convert_text(JsonReader *json, Span *text)
{
	char *converted;

	if (pg_encoding_verifymbstr(PG_UTF8, text->data, (int) text->length) != (int) text->length)
		return json_fail_value(json, "is not valid UTF-8; convert the data from its code page");
	if (GetDatabaseEncoding() == PG_UTF8)
		return true;

	converted = pg_any_to_server(text->data, (int) text->length, PG_UTF8);
	if (converted != text->data)
		*text = (Span){converted, strlen(converted)};
	return true;
}

bool
json_read_text(JsonReader *json, Span *text)
{
	return json_read_bytes(json, text) && json_convert_text(json, text);
}

static bool
read_trimmed(JsonReader *json, Span *text)
{
	if (!json_read_bytes(json, text))
		return false;
	while (text->length > 0 && text->data[0] == ' ')
		*text = (Span){text->data + 1, text->length - 1};
	while (text->length > 0 && text->data[text->length - 1] == ' ')
		text->length--;
	return true;
}

bool
json_read_bool(JsonReader *json, bool *value)
{
	static const char *const words[] = {"false", "true", "0", "1", "no", "yes", "f", "t"};
	Span text;

	if (!read_trimmed(json, &text))
		return false;
	for (size_t i = 0; i < lengthof(words); i++)
	{
		*value = i % 2 == 1;
		if (text.length == strlen(words[i]) &&
			pg_strncasecmp(text.data, words[i], text.length) == 0)
			return true;
	}
	return json_fail_value(json, "is neither true nor false");
}

static bool
append_digit(uint64 *value, unsigned digit)
{
	return !pg_mul_u64_overflow(*value, 10, value) && !pg_add_u64_overflow(*value, digit, value);
}

/* The usual case, exactly and quickly. */
static bool
parse_digits(Span text, uint64 *value)
{
	*value = 0;
	for (size_t i = 0; i < text.length; i++)
	{
		unsigned digit = (unsigned char) text.data[i] - '0';

		if (digit > 9 || !append_digit(value, digit))
			return false;
	}
	return text.length > 0;
}

static bool
parse_real(Span text, double *value)
{
	char copy[MAX_NUMBER_LENGTH + 1];
	char *end;

	if (text.length == 0 || text.length > MAX_NUMBER_LENGTH)
		return false;
	memcpy(copy, text.data, text.length);
	copy[text.length] = '\0';

	/* strtod() would also take hexadecimal, "nan" and "inf". */
	if (strspn(copy, "0123456789+-.eE") != text.length)
		return false;
	*value = strtod(copy, &end);
	return *end == '\0';
}

static bool
fail_number(JsonReader *json, Span text)
{
	if (text.length > 0 && isdigit((unsigned char) text.data[0]) &&
		memchr(text.data, ',', text.length))
		return json_fail_value(
			json, "is ambiguous: its comma may mark thousands or decimals; write it as 1234.5");
	return json_fail_value(json, "is not a number");
}

bool
json_read_real(JsonReader *json, double *value)
{
	Span text;

	if (!read_trimmed(json, &text))
		return false;
	if (!parse_real(text, value))
		return fail_number(json, text);
	return isfinite(*value) || json_fail_value(json, "is out of range");
}

/* For a number that parse_real() takes.  Its double would be wrong past 15 digits. */
static bool
convert_whole_number(JsonReader *json, const char *number, uint64 *magnitude)
{
	const char *c = number + strspn(number, "+-");
	const char *end = c + strcspn(c, "eE");
	long exponent = *end != '\0' ? strtol(end + 1, NULL, 10) : 0;
	long to_point = (long) strcspn(c, ".eE") + Max(Min(exponent, MAX_EXPONENT), -MAX_EXPONENT);

	for (*magnitude = 0; c < end || to_point > 0; to_point--)
	{
		unsigned digit;

		c += *c == '.';
		digit = c < end ? *c++ - '0' : 0;
		if (to_point <= 0 && digit != 0)
			return json_fail_value(json, "is not a whole number");
		if (to_point > 0 && !append_digit(magnitude, digit))
			return json_fail_value(json, "is out of range");
	}
	return true;
}

static bool
read_magnitude(JsonReader *json, bool *is_negative, uint64 *magnitude)
{
	bool is_quoted = json_at(json, JSON_TOKEN_STRING);
	Span text;
	double real;

	*is_negative = false;
	if (!read_trimmed(json, &text))
		return false;
	if (parse_digits(text, magnitude))
		return true;

	*is_negative = text.length > 0 && text.data[0] == '-';
	if (*is_negative && parse_digits((Span){text.data + 1, text.length - 1}, magnitude))
		return true;

	if (!parse_real(text, &real))
		return fail_number(json, text);
	if (is_quoted && text.length >= 5 && text.length <= 7 && text.data[text.length - 4] == '.')
		return json_fail_value(
			json, "is ambiguous: its point may mark thousands or decimals; write it as 1234");
	return convert_whole_number(json, pnstrdup(text.data, text.length), magnitude);
}

/* A whole number from 0 to "max". */
bool
json_read_count(JsonReader *json, uint64 max, uint64 *value)
{
	bool is_negative;

	if (!read_magnitude(json, &is_negative, value))
		return false;
	if (is_negative && *value != 0)
		return json_fail_value(json, "is negative");
	return *value <= max ||
		   json_fail_value(json, psprintf("is past its limit of " UINT64_FORMAT, max));
}

bool
json_read_integer(JsonReader *json, int64 min, int64 max, int64 *value)
{
	bool is_negative;
	uint64 magnitude;

	if (!read_magnitude(json, &is_negative, &magnitude))
		return false;
	*value = (int64) (is_negative ? -magnitude : magnitude);
	return ((magnitude == 0 || (*value < 0) == is_negative) && *value >= min && *value <= max) ||
		   json_fail_value(json, "is out of range");
}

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

static bool
convert_unix_time(JsonReader *json, Span text, double count, int64 usual_unit, TimestampTz *value)
{
	int64 unit = unix_time_unit(count, usual_unit);
	double microseconds = count * ((double) unit / 1000);
	uint64 exact;

	if (!(microseconds >= 0 && microseconds < UNIX_TIME_LIMIT))
		return json_fail_value(json, "is not a time between 1970 and 9999");

	if (parse_digits(text, &exact))
		*value = UNIX_EPOCH + (int64) (unit == 1 ? exact / 1000 : exact * (unit / 1000));
	else
		*value = UNIX_EPOCH + (int64) rint(microseconds);
	return true;
}

static bool
starts_with_day_or_month(Span text)
{
	for (size_t i = 1; i <= 2 && i < text.length && isdigit((unsigned char) text.data[i - 1]); i++)
	{
		if (text.data[i] == '/' || text.data[i] == '.' || text.data[i] == '-')
			return true;
	}
	return false;
}

/* An ISO 8601 time, or a Unix time; a small one counts in "usual_unit" microseconds. */
bool
json_read_time(JsonReader *json, int64 usual_unit, TimestampTz *value)
{
	Span text;
	uint64 exact;
	double count;

	if (!read_trimmed(json, &text))
		return false;
	if (parse_digits(text, &exact))
		return convert_unix_time(json, text, (double) exact, usual_unit, value);
	if (timestamp_parse(text.data, text.length, value))
		return true;
	if (parse_real(text, &count))
		return convert_unix_time(json, text, count, usual_unit, value);

	if (starts_with_day_or_month(text))
		return json_fail_value(
			json,
			"is ambiguous: either the day or the month may come first; write it as 2026-05-07");
	return json_fail_value(
		json,
		"is not a Unix time or like 2026-05-07T07:42:18Z; a zone name other than UTC is ambiguous");
}
