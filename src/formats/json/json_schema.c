/*
 * json_schema.c
 *	  Describes a JSON object's fields; finds the field of a key, and reads a scalar by it.
 */
#include "postgres.h"

#include <math.h>

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/numeric.h"
#include "utils/timestamp.h"

#include "base/jsonb_build.h"
#include "formats/json/json_schema.h"
#include "formats/text/numeral.h"

/* For a real with no limit of its own.  No sum or product of a report overflows with it. */
#define MAX_REAL (UINT64CONST(1) << 53)

Oid
json_field_type(const JsonField *field)
{
	static const Oid types[] = {
		[VALUE_TEXT] = TEXTOID,		   [VALUE_BOOL] = BOOLOID,
		[VALUE_INTEGER] = INT4OID,	   [VALUE_COUNT] = INT8OID,
		[VALUE_COUNTER] = NUMERICOID,  [VALUE_REAL] = FLOAT8OID,
		[VALUE_TIME] = TIMESTAMPTZOID, [VALUE_TIME_MS] = TIMESTAMPTZOID,
		[VALUE_OBJECT] = JSONBOID,	   [VALUE_ARRAY] = JSONBOID,
		[VALUE_TEXT_MAP] = JSONBOID,   [VALUE_BIT_MASK] = JSONBOID,
		[VALUE_JSON] = JSONBOID,	   [VALUE_CUSTOM] = InvalidOid,
	};

	return types[field->type];
}

static bool
key_names(JsonReader *json, const JsonField *field)
{
	return json_key_is(json, field->key) || (field->alias && json_key_is(json, field->alias));
}

/* Senders keep their keys in order, so the search starts after the previous field. */
static const JsonField *
find_field(JsonReader *json, const JsonField *fields, const JsonField *previous)
{
	const JsonField *start = previous ? previous + 1 : fields;

	for (const JsonField *field = start; field->key != NULL; field++)
	{
		if (key_names(json, field))
			return field;
	}
	for (const JsonField *field = fields; field < start; field++)
	{
		if (key_names(json, field))
			return field;
	}
	return NULL;
}

/* Where no text is expected, exports and people have their words for "none". */
static bool
at_no_value(const JsonReader *json, const JsonField *field)
{
	static const char *const words[] = {"", "null", "\\\\N", "none", "n/a", "na", "#n/a", "-"};
	const JsonLexContext *lexer = json->lexer;
	Span text;

	if (!json_at(json, JSON_TOKEN_STRING))
		return json_at(json, JSON_TOKEN_NULL);
	text = (Span){lexer->token_start + 1, lexer->token_terminator - lexer->token_start - 2};
	if (text.length == 0)
		return true;
	if (field->type == VALUE_TEXT || field->type == VALUE_JSON || field->type == VALUE_CUSTOM ||
		(text.data[0] >= '0' && text.data[0] <= '9'))
		return false;

	text = without_blanks(text);
	for (size_t i = 0; i < lengthof(words); i++)
	{
		if (text.length == strlen(words[i]) &&
			pg_strncasecmp(text.data, words[i], text.length) == 0)
			return true;
	}
	return false;
}

/* Go on to the next known key that has a value.  Returns NULL at the object's end. */
const JsonField *
json_next_field(JsonReader *json, const JsonField *fields, const JsonField *previous)
{
	while (json_next_key(json))
	{
		const JsonField *field = find_field(json, fields, previous);

		if (field != NULL && !at_no_value(json, field))
			return field;
		json_skip(json);
	}
	return NULL;
}

static Datum
counter_datum(uint64 count)
{
	if (count <= PG_INT64_MAX)
		return NumericGetDatum(int64_to_numeric((int64) count));
	return NumericGetDatum(numeric_from_text(psprintf(UINT64_FORMAT, count)));
}

static bool
read_text(JsonReader *json, const JsonField *field, Datum *value)
{
	Span text;

	if (!json_read_text(json, &text))
		return false;
	if (field->max != 0 && text.length > field->max)
		return json_fail_value(json,
							   psprintf("is longer than " UINT64_FORMAT " bytes", field->max));
	*value = PointerGetDatum(cstring_to_text_with_len(text.data, (int) text.length));
	return true;
}

/* Why a field of VALUE_REAL cannot have this value, however it came; or NULL. */
const char *
complain_of_real(const JsonField *field, double real)
{
	uint64 max = field->max ? field->max : MAX_REAL;

	if (!isfinite(real))
		return "is not a finite number";
	if (real < 0)
		return "is negative";
	return real > (double) max ? past_limit(max) : NULL;
}

static bool
read_real(JsonReader *json, const JsonField *field, double *real)
{
	const char *complaint;

	if (!(field->is_percent ? json_read_percent(json, real) : json_read_real(json, real)))
		return false;
	complaint = complain_of_real(field, *real);
	return complaint == NULL || json_fail_value(json, complaint);
}

/* Returns false for a failure, and for a zero that means NULL. */
bool
json_read_scalar(JsonReader *json, const JsonField *field, Datum *value)
{
	bool flag = false;
	int64 integer = 0;
	uint64 count = 1;
	double real = 1;

	switch (field->type)
	{
		case VALUE_BOOL:
			json_read_bool(json, &flag);
			*value = BoolGetDatum(flag);
			break;
		case VALUE_INTEGER:
			json_read_integer(json, PG_INT32_MIN, PG_INT32_MAX, &integer);
			*value = Int32GetDatum((int32) integer);
			break;
		case VALUE_COUNT:
			json_read_count(json, field->max ? field->max : PG_INT64_MAX, &count);
			*value = Int64GetDatum((int64) count);
			break;
		case VALUE_COUNTER:
			json_read_count(json, PG_UINT64_MAX, &count);
			*value = counter_datum(count);
			break;
		case VALUE_REAL:
			read_real(json, field, &real);
			*value = Float8GetDatum(real);
			break;
		case VALUE_TIME:
		case VALUE_TIME_MS:
			json_read_time(json, field->type == VALUE_TIME ? USECS_PER_SEC : 1000, &integer);
			*value = TimestampTzGetDatum(integer);
			break;
		default:
			return read_text(json, field, value);
	}
	return json->problem == NULL && !(field->zero_is_null && (count == 0 || real == 0));
}
