/*
 * json_schema.h
 *	  Describes a JSON object's fields; finds the field of a key, and reads a scalar by it.
 */
#ifndef CRABTEL_JSON_SCHEMA_H
#define CRABTEL_JSON_SCHEMA_H

#include "formats/json/json_values.h"

typedef enum ValueType
{
	VALUE_TEXT,		/* text; "max" is in bytes */
	VALUE_BOOL,		/* boolean */
	VALUE_INTEGER,	/* integer */
	VALUE_COUNT,	/* bigint, from 0 to "max" */
	VALUE_COUNTER,	/* numeric, for what is unsigned and 64 bits wide */
	VALUE_REAL,		/* double precision, from 0 to "max" */
	VALUE_TIME,		/* timestamptz; Unix times are usually in seconds */
	VALUE_TIME_MS,	/* the same, usually in milliseconds */
	VALUE_OBJECT,	/* jsonb with the fields in "members" */
	VALUE_ARRAY,	/* jsonb with up to "max" items, each as members[0] */
	VALUE_TEXT_MAP, /* jsonb object with up to "max" strings */
	VALUE_BIT_MASK, /* jsonb array of the numbers of the bits that are set */
	VALUE_JSON,		/* jsonb of any shape */
	VALUE_CUSTOM,	/* the pointer that "read" returns */
} ValueType;

/* A list of fields ends with one that has no key. */
typedef struct JsonField
{
	const char *key;
	ValueType type;
	const char *alias; /* another spelling of the key */
	bool is_required;
	bool zero_is_null; /* the sender writes 0 for "not measured" */
	bool is_percent;   /* so it may be written 12.5% */
	uint64 max;		   /* 0 for no limit of its own */
	const struct JsonField *members;
	void *(*read)(JsonReader *json);
} JsonField;

extern Oid json_field_type(const JsonField *field);
extern const JsonField *json_next_field(JsonReader *json, const JsonField *fields,
										const JsonField *previous);
extern bool json_read_scalar(JsonReader *json, const JsonField *field, Datum *value);
extern const char *complain_of_real(const JsonField *field, double real);

#endif
