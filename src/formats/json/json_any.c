/*
 * json_any.c
 *	  Copies a JSON value of any shape into jsonb.
 *
 * jsonb_in() would raise errors, and refuse a \u0000.  The reader bounds the recursion.
 */
#include "postgres.h"

#include <math.h>

#include "base/jsonb_build.h"
#include "formats/json/json_any.h"
#include "formats/json/json_values.h"

/* Within these, numeric_in() cannot fail. */
#define MAX_NUMBER_LENGTH 400
#define MAX_EXPONENT 400

static JsonbValue
string_value(Span text)
{
	return jsonb_string(pnstrdup(text.data, text.length));
}

static JsonbValue
read_number(JsonReader *json)
{
	Span text = {"0", 1};
	const char *number;
	const char *exponent;

	json_read_bytes(json, &text);
	number = pnstrdup(text.data, text.length);
	exponent = strpbrk(number, "eE");
	if (text.length > MAX_NUMBER_LENGTH ||
		(exponent && fabs(strtod(exponent + 1, NULL)) > MAX_EXPONENT))
	{
		json_fail_value(json, "holds a number that is out of range");
		number = "0";
	}
	return jsonb_number(numeric_from_text(number));
}

static JsonbValue
read_scalar(JsonReader *json)
{
	JsonbValue value = {.type = jbvNull};
	Span text;

	if (json_at(json, JSON_TOKEN_NUMBER))
		return read_number(json);
	if (json_at(json, JSON_TOKEN_STRING))
		return json_read_text(json, &text) ? string_value(text) : value;

	if (json_at(json, JSON_TOKEN_TRUE) || json_at(json, JSON_TOKEN_FALSE))
		value = (JsonbValue){.type = jbvBool, .val.boolean = json_at(json, JSON_TOKEN_TRUE)};
	json_skip(json);
	return value;
}

/* "token" is how a scalar is pushed here.  Returns the value, if this is the top. */
static JsonbValue *
copy_value(JsonReader *json, JsonbParseState **state, JsonbIteratorToken token)
{
	JsonbValue scalar;

	if (json_at(json, JSON_TOKEN_OBJECT_START))
	{
		pushJsonbValue(state, WJB_BEGIN_OBJECT, NULL);
		for (json_enter_object(json); json_next_key(json) && json_convert_text(json, &json->key);)
		{
			scalar = string_value(json->key);
			pushJsonbValue(state, WJB_KEY, &scalar);
			copy_value(json, state, WJB_VALUE);
		}
		return pushJsonbValue(state, WJB_END_OBJECT, NULL);
	}
	if (json_at(json, JSON_TOKEN_ARRAY_START))
	{
		pushJsonbValue(state, WJB_BEGIN_ARRAY, NULL);
		for (json_enter_array(json); json_next_item(json);)
			copy_value(json, state, WJB_ELEM);
		return pushJsonbValue(state, WJB_END_ARRAY, NULL);
	}

	scalar = read_scalar(json);
	if (*state != NULL)
		return pushJsonbValue(state, token, &scalar);
	return memcpy(palloc(sizeof(scalar)), &scalar, sizeof(scalar));
}

static JsonbValue *
read_value(JsonReader *json)
{
	JsonbParseState *state = NULL;

	return copy_value(json, &state, WJB_ELEM);
}

/* ClickHouse keeps JSON in a string, so a string that holds JSON stands for that. */
static JsonbValue *
read_quoted(JsonReader *json)
{
	JsonReader inner;
	JsonbValue *value;
	Span text;

	if (!json_read_bytes(json, &text))
		return NULL;
	json_begin(&inner, text.data, text.length);
	inner.memory_limit = json->memory_limit;
	value = read_value(&inner);
	if (json_end(&inner))
		return value;

	if (json_convert_text(json, &text))
		*value = string_value(text);
	return value;
}

/* Returns false for a failure, and for a null. */
bool
json_read_any(JsonReader *json, Datum *jsonb)
{
	JsonbValue *value = json_at(json, JSON_TOKEN_STRING) ? read_quoted(json) : read_value(json);

	if (json->problem != NULL || value->type == jbvNull)
		return false;
	*jsonb = JsonbPGetDatum(JsonbValueToJsonb(value));
	return true;
}
