/*
 * json_schema.c
 *	  Describes a JSON object's fields; finds the field of a key, and reads a scalar by it.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/numeric.h"
#include "utils/timestamp.h"

#include "base/jsonb_build.h"
#include "formats/json/json_schema.h"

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

static bool
at_empty_string(const JsonReader *json)
{
	return json_at(json, JSON_TOKEN_STRING) &&
		   json->lexer->token_terminator - json->lexer->token_start == 2;
}

/* Go on to the next known key that has a value.  Returns NULL at the object's end. */
const JsonField *
json_next_field(JsonReader *json, const JsonField *fields, const JsonField *previous)
{
	while (json_next_key(json))
	{
		const JsonField *field = find_field(json, fields, previous);

		if (field != NULL && !json_at(json, JSON_TOKEN_NULL) && !at_empty_string(json))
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
			if (json_read_real(json, &real) &&
				(real < 0 || (field->max && real > (double) field->max)))
				json_fail_value(json, "is out of range");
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
