/*
 * json_nested.c
 *	  Copies the known parts of a nested value into jsonb.
 *
 * Keys come out in their main spelling and values in their type, so SQL can
 * cast what it finds.  Recursion goes no deeper than the list of fields.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/builtins.h"
#include "utils/timestamp.h"

#include "base/jsonb_build.h"
#include "formats/json/json_any.h"
#include "formats/json/json_nested.h"
#include "formats/text/timestamp.h"

#define MAX_MASK_BITS 8192
#define MAX_MAP_STRING_BYTES 256

typedef struct Copier
{
	JsonReader *json;
	JsonbParseState *state;
	JsonbValue *result;
	int64 scalars;
} Copier;

static void copy_value(Copier *copier, const JsonField *field, const char *key);

static void
push(Copier *copier, JsonbIteratorToken token, JsonbValue *value)
{
	copier->result = pushJsonbValue(&copier->state, token, value);
}

/* "key" is NULL inside an array, and at the top. */
static void
push_key(Copier *copier, const char *key)
{
	if (key != NULL)
		jsonb_push_key(&copier->state, key);
}

static void
push_scalar(Copier *copier, const char *key, JsonbValue value)
{
	push_key(copier, key);
	push(copier, key ? WJB_VALUE : WJB_ELEM, &value);
	copier->scalars++;
}

static void
copy_scalar(Copier *copier, const JsonField *field, const char *key)
{
	Datum value;

	if (!json_read_scalar(copier->json, field, &value))
		return;

	if (field->type == VALUE_TEXT)
		push_scalar(copier, key, jsonb_string(TextDatumGetCString(value)));
	else if (field->type == VALUE_INTEGER)
		push_scalar(copier, key, jsonb_number(int64_to_numeric(DatumGetInt32(value))));
	else if (field->type == VALUE_COUNT)
		push_scalar(copier, key, jsonb_number(int64_to_numeric(DatumGetInt64(value))));
	else if (field->type == VALUE_COUNTER)
		push_scalar(copier, key, jsonb_number(DatumGetNumeric(value)));
	else if (field->type == VALUE_REAL)
		push_scalar(copier, key,
					jsonb_number(DatumGetNumeric(DirectFunctionCall1(float8_numeric, value))));
	else if (field->type == VALUE_TIME)
		push_scalar(copier, key, jsonb_string(timestamp_rfc3339(DatumGetTimestampTz(value))));
	else
		elog(ERROR, "field \"%s\" has a type that cannot be nested", field->key);
}

static void
copy_any(Copier *copier, const char *key)
{
	Datum any;
	JsonbValue value;

	if (!json_read_any(copier->json, &any))
		return;
	JsonbToJsonbValue(DatumGetJsonbP(any), &value);
	push_scalar(copier, key, value);
}

static bool
within_limit(JsonReader *json, const JsonField *field, uint64 count)
{
	return count <= field->max ||
		   json_fail(json, "\"%s\" has more than " UINT64_FORMAT " entries, which is the limit",
					 field->key, field->max);
}

static void
copy_members(Copier *copier, const JsonField *field)
{
	const JsonField *member = NULL;

	json_enter_object(copier->json);
	while ((member = json_next_field(copier->json, field->members, member)) != NULL)
		copy_value(copier, member, member->key);
}

static void
copy_text_map(Copier *copier, const JsonField *field)
{
	static const JsonField entry = {"", VALUE_TEXT, .max = MAX_MAP_STRING_BYTES};
	JsonReader *json = copier->json;
	uint64 count = 0;

	for (json_enter_object(json); json_next_key(json) && within_limit(json, field, ++count);)
	{
		Span key = json->key;

		if (key.length <= MAX_MAP_STRING_BYTES && json_convert_text(json, &key))
			copy_scalar(copier, &entry, pnstrdup(key.data, key.length));
		else
			json_skip(json);
	}
}

static void
copy_items(Copier *copier, const JsonField *field)
{
	JsonReader *json = copier->json;
	uint64 count = 0;

	for (json_enter_array(json); json_next_item(json) && within_limit(json, field, ++count);)
		copy_value(copier, &field->members[0], NULL);
}

static void
push_bits(Copier *copier, uint64 word, int64 first_bit)
{
	for (int64 bit = first_bit; word != 0; word >>= 1, bit++)
	{
		if ((word & 1) && bit < MAX_MASK_BITS)
			push_scalar(copier, NULL, jsonb_number(int64_to_numeric(bit)));
	}
}

static void
copy_hex_mask(Copier *copier)
{
	static const char digits[] = "0123456789abcdef";
	Span text;
	int64 first_bit = 0;

	if (!json_read_bytes(copier->json, &text))
		return;
	for (size_t i = text.length; i > strlen("0x"); i--, first_bit += 4)
	{
		const char *digit = strchr(digits, pg_ascii_tolower(text.data[i - 1]));

		if (digit == NULL || *digit == '\0')
			json_fail_value(copier->json, "is not a bit mask");
		else
			push_bits(copier, digit - digits, first_bit);
	}
}

/* A mask is a number, a string like "0xff", or an array of 64-bit words, lowest first. */
static void
copy_bit_mask(Copier *copier)
{
	JsonReader *json = copier->json;
	int64 first_bit = 0;
	uint64 word;

	if (json_at(json, JSON_TOKEN_STRING) &&
		pg_strncasecmp(json->lexer->token_start, "\"0x", 3) == 0)
		copy_hex_mask(copier);
	else if (json_at(json, JSON_TOKEN_ARRAY_START))
	{
		for (json_enter_array(json);
			 json_next_item(json) && json_read_count(json, PG_UINT64_MAX, &word); first_bit += 64)
			push_bits(copier, word, first_bit);
	}
	else if (json_read_count(json, PG_UINT64_MAX, &word))
		push_bits(copier, word, 0);
}

static void
copy_value(Copier *copier, const JsonField *field, const char *key)
{
	bool is_object = field->type == VALUE_OBJECT || field->type == VALUE_TEXT_MAP;

	if (field->type == VALUE_JSON)
	{
		copy_any(copier, key);
		return;
	}
	if (json_field_type(field) != JSONBOID)
	{
		copy_scalar(copier, field, key);
		return;
	}

	push_key(copier, key);
	push(copier, is_object ? WJB_BEGIN_OBJECT : WJB_BEGIN_ARRAY, NULL);
	if (field->type == VALUE_OBJECT)
		copy_members(copier, field);
	else if (field->type == VALUE_TEXT_MAP)
		copy_text_map(copier, field);
	else if (field->type == VALUE_ARRAY)
		copy_items(copier, field);
	else
		copy_bit_mask(copier);
	push(copier, is_object ? WJB_END_OBJECT : WJB_END_ARRAY, NULL);
}

/* Returns false for a failure, and if nothing known was in the value. */
bool
json_read_nested(JsonReader *json, const JsonField *field, Datum *jsonb)
{
	Copier copier = {.json = json};

	copy_value(&copier, field, NULL);
	if (json->problem != NULL || copier.scalars == 0)
		return false;
	*jsonb = JsonbPGetDatum(JsonbValueToJsonb(copier.result));
	return true;
}
