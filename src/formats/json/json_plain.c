/*
 * json_plain.c
 *	  A short cut through the JSON lines that programs write.
 *
 * The lexer and the reader on top of it are half the cost of loading metrics.  This
 * reads only the plainest records: no white space, known keys, ASCII
 * without escapes, and small unsigned numbers.  At anything else it gives up, and
 * the record goes the usual way.  Where it does answer, the two must agree.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "formats/json/json_plain.h"
#include "formats/text/any_time.h"
#include "formats/text/timestamp.h"

/* So many digits fit a bigint, and so many a double, exactly. */
#define MAX_COUNT_DIGITS 18
#define MAX_REAL_DIGITS 15

/* The record's closing brace stops every loop, so few of them look at "end". */
typedef struct Scanner
{
	const char *next;
	const char *end;
} Scanner;

static inline bool
skip(Scanner *scanner, char wanted)
{
	bool is_there = *scanner->next == wanted;

	scanner->next += is_there;
	return is_there;
}

static inline bool
skip_key(Scanner *scanner, const char *key)
{
	const char *c = scanner->next;

	while (*key != '\0' && *c == *key)
		c++, key++;
	if (*key != '\0' || c[0] != '"' || c[1] != ':')
		return false;
	scanner->next = c + 2;
	return true;
}

static inline bool
read_string(Scanner *scanner, Span *text)
{
	const char *c;

	if (!skip(scanner, '"'))
		return false;
	for (c = scanner->next; c < scanner->end && *c != '"'; c++)
	{
		if ((signed char) *c < ' ' || *c == '\\')
			return false;
	}
	*text = (Span){scanner->next, c - scanner->next};
	scanner->next = c;
	return skip(scanner, '"');
}

/* Appends digits to "number", which wraps if there are too many.  Returns how many. */
static inline int
read_digits(Scanner *scanner, uint64 *number)
{
	const char *start = scanner->next;

	for (unsigned digit; (digit = (unsigned char) *scanner->next - '0') <= 9; scanner->next++)
		*number = *number * 10 + digit;
	return (int) (scanner->next - start);
}

/* JSON allows no leading zero.  Returns the number of digits, or 0. */
static inline int
read_whole(Scanner *scanner, uint64 *number)
{
	bool starts_with_zero = *scanner->next == '0';
	int digits = read_digits(scanner, number);

	return starts_with_zero && digits > 1 ? 0 : digits;
}

/* ClickHouse puts these in quotes. */
static inline bool
read_count(Scanner *scanner, uint64 max, Datum *value)
{
	bool is_quoted = skip(scanner, '"');
	uint64 count = 0;
	int digits = read_whole(scanner, &count);

	*value = Int64GetDatum((int64) count);
	return digits > 0 && digits <= MAX_COUNT_DIGITS && (max == 0 || count <= max) &&
		   (!is_quoted || skip(scanner, '"'));
}

/* One division of two exact doubles is rounded correctly, as strtod() would round. */
static inline bool
read_real(Scanner *scanner, uint64 max, Datum *value)
{
	uint64 number = 0;
	int digits = read_whole(scanner, &number);
	int decimals = 0;
	double real = 1;

	if (digits == 0 || (skip(scanner, '.') && (decimals = read_digits(scanner, &number)) == 0) ||
		digits + decimals > MAX_REAL_DIGITS)
		return false;

	while (decimals-- > 0)
		real *= 10;
	real = (double) number / real;
	*value = Float8GetDatum(real);
	return max == 0 || real <= (double) max;
}

static inline bool
read_bool(Scanner *scanner, Datum *value)
{
	const char *word = *scanner->next == 't' ? "true" : "false";

	if ((size_t) (scanner->end - scanner->next) < strlen(word) ||
		memcmp(scanner->next, word, strlen(word)) != 0)
		return false;
	*value = BoolGetDatum(*word == 't');
	scanner->next += strlen(word);
	return true;
}

/* A Unix time of ten digits is in seconds. */
static inline bool
read_time(Scanner *scanner, Datum *value)
{
	TimestampTz time;
	uint64 seconds = 0;
	Span text;

	if (*scanner->next != '"')
	{
		bool is_plain = read_whole(scanner, &seconds) == 10 && seconds < FIRST_DOUBTFUL_SECONDS;

		*value = TimestampTzGetDatum(is_plain ? time_t_to_timestamptz((pg_time_t) seconds) : 0);
		return is_plain;
	}
	if (!read_string(scanner, &text) || !timestamp_parse(text.data, text.length, &time))
		return false;
	*value = TimestampTzGetDatum(time);
	return true;
}

static inline bool
read_value(Scanner *scanner, const JsonField *field, Datum *value, bool *is_null)
{
	Span text;

	*is_null = false;
	switch (field->type)
	{
		case VALUE_COUNT:
			return read_count(scanner, field->max, value);
		case VALUE_REAL:
			return read_real(scanner, field->max, value);
		case VALUE_BOOL:
			return read_bool(scanner, value);
		case VALUE_TIME:
			return read_time(scanner, value);
		case VALUE_TEXT:
			if (!read_string(scanner, &text) || (field->max != 0 && text.length > field->max))
				return false;
			*value = PointerGetDatum(cstring_to_text_with_len(text.data, (int) text.length));
			*is_null = text.length == 0;
			return true;
		default:
			return false;
	}
}

/* Find the field of the key that is next, looking after "previous" first. */
static inline const JsonField *
read_key(Scanner *scanner, const JsonField *fields, const JsonField *previous)
{
	if (!skip(scanner, '"'))
		return NULL;
	if (previous != NULL && previous[1].key != NULL && skip_key(scanner, previous[1].key))
		return previous + 1;

	for (const JsonField *field = fields; field->key != NULL; field++)
	{
		if (skip_key(scanner, field->key))
			return field;
	}
	return NULL;
}

/* As json_read_fields(), but false only means that the record is not a plain one. */
bool
json_read_plain(Span record, const JsonField *fields, Datum *values, bool *nulls)
{
	Scanner scanner = {record.data, record.data + record.length - 1};
	const JsonField *field = NULL;

	if (record.length < 2 || *scanner.end != '}' || !skip(&scanner, '{'))
		return false;
	for (int i = 0; fields[i].key != NULL; i++)
		nulls[i] = true;

	do
	{
		field = read_key(&scanner, fields, field);
		if (field == NULL || field->zero_is_null || !nulls[field - fields] ||
			!read_value(&scanner, field, &values[field - fields], &nulls[field - fields]))
			return false;
	} while (skip(&scanner, ','));

	for (int i = 0; fields[i].key != NULL; i++)
	{
		if (fields[i].is_required && nulls[i])
			return false;
	}
	return scanner.next == scanner.end;
}
