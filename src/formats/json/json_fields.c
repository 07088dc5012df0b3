/*
 * json_fields.c
 *	  Reads a JSON object by a list of its fields.  Other keys are passed over.
 */
#include "postgres.h"

#include "catalog/pg_type.h"

#include "formats/json/json_any.h"
#include "formats/json/json_fields.h"
#include "formats/json/json_nested.h"
#include "formats/json/json_plain.h"

static bool
read_value(JsonReader *json, const JsonField *field, Datum *value)
{
	if (field->type == VALUE_CUSTOM)
	{
		*value = PointerGetDatum(field->read(json));
		return json->problem == NULL;
	}
	if (field->type == VALUE_JSON)
		return json_read_any(json, value);
	if (json_field_type(field) == JSONBOID)
		return json_read_nested(json, field, value);
	return json_read_scalar(json, field, value);
}

bool
json_read_fields(JsonReader *json, const JsonField *fields, Datum *values, bool *nulls)
{
	const JsonField *field = NULL;

	for (int i = 0; fields[i].key != NULL; i++)
		nulls[i] = true;

	json_enter_object(json);
	while ((field = json_next_field(json, fields, field)) != NULL)
		nulls[field - fields] = !read_value(json, field, &values[field - fields]);

	for (int i = 0; fields[i].key != NULL; i++)
	{
		if (fields[i].is_required && nulls[i])
			json_fail(json, "\"%s\" is missing", fields[i].key);
	}
	return json->problem == NULL;
}

const char *
json_read_record(Span record, const JsonField *fields, Datum *values, bool *nulls)
{
	JsonReader json;

	if (json_read_plain(record, fields, values, nulls))
		return NULL;

	json_begin(&json, record.data, record.length);
	json_read_fields(&json, fields, values, nulls);
	json_end(&json);
	return json.problem;
}
