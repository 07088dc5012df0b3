/*
 * json_values.c
 *	  Reads typed values, in the spellings that people's tools give them.
 *
 * A number may be in quotes, and a whole one may be written 12.0 or 1.2e1.
 * In quotes it may have its thousands set off, and a decimal comma.
 * What could mean two things is refused, and the message says why.
 */
#include "postgres.h"

#include <math.h>

#include "common/int.h"
#include "mb/pg_wchar.h"

#include "formats/json/json_values.h"
#include "formats/text/any_time.h"
#include "formats/text/numeral.h"

/* With this exponent, any such number but zero is too large, or a fraction. */
#define MAX_EXPONENT 100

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
	*text = without_blanks(*text);
	return true;
}

bool
json_read_bool(JsonReader *json, bool *value)
{
	/* In pairs.  Spreadsheets write them in their own language. */
	static const char *const words[] = {"false",  "true", "0",	  "1",	  "0.0",   "1.0",	   "no",
										"yes",	  "f",	  "t",	  "n",	  "y",	   "off",	   "on",
										"falsch", "wahr", "faux", "vrai", "falso", "verdadero"};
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
parse_number(JsonReader *json, Span text, Numeral *number)
{
	if (!numeral_read(text, number))
		return json_fail_value(json, "is not a number");
	if (number->doubtful_mark == ',')
		return json_fail_value(
			json, "is ambiguous: its comma may mark thousands or decimals; write it as 1234.5");
	return true;
}

static bool
parse_real(JsonReader *json, Span text, double *value)
{
	Numeral number;

	if (!parse_number(json, text, &number))
		return false;
	*value = number.value;
	return isfinite(*value) || json_fail_value(json, "is out of range");
}

bool
json_read_real(JsonReader *json, double *value)
{
	Span text;

	return read_trimmed(json, &text) && parse_real(json, text, value);
}

/* The same, but a percent sign may follow. */
bool
json_read_percent(JsonReader *json, double *value)
{
	Span text;

	if (!read_trimmed(json, &text))
		return false;
	if (text.length > 0 && text.data[text.length - 1] == '%')
		text = without_blanks((Span){text.data, text.length - 1});
	return parse_real(json, text, value);
}

/* The complaint about a figure that is too large. */
const char *
past_limit(uint64 max)
{
	return psprintf("is past its limit of " UINT64_FORMAT, max);
}

/* For the plain form of a Numeral.  Its double would be wrong past 15 digits. */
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
	Numeral number;

	*is_negative = false;
	if (!read_trimmed(json, &text))
		return false;
	if (parse_digits(text, magnitude))
		return true;

	if (!parse_number(json, text, &number))
		return false;
	if (is_quoted && number.doubtful_mark == '.')
		return json_fail_value(
			json, "is ambiguous: its point may mark thousands or decimals; write it as 1234");
	*is_negative = number.plain[0] == '-';
	return convert_whole_number(json, number.plain, magnitude);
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
	return *value <= max || json_fail_value(json, past_limit(max));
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

/* A Unix time from before 2001 counts in "usual_unit" microseconds. */
bool
json_read_time(JsonReader *json, int64 usual_unit, TimestampTz *value)
{
	const char *complaint;
	Span text;

	if (!json_read_bytes(json, &text))
		return false;
	complaint = any_time_read(text, usual_unit, value);
	return complaint == NULL || json_fail_value(json, complaint);
}
