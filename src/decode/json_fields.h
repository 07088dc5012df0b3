/*
 * json_fields.h
 *	  Reads a JSON object by a list of its fields.  Other keys are passed over.
 */
#ifndef CRABTEL_JSON_FIELDS_H
#define CRABTEL_JSON_FIELDS_H

#include "decode/json_values.h"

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
	uint64 max;		   /* 0 for no limit of its own */
	const struct JsonField *members;
	void *(*read)(JsonReader *json);
} JsonField;

/* Field i is read into values[i] and nulls[i].  Null and "" are the same as a missing key. */
extern bool json_read_fields(JsonReader *json, const JsonField *fields, Datum *values, bool *nulls);

/* The same for a whole record.  Returns why it is refused, or NULL. */
extern const char *json_read_record(Span record, const JsonField *fields, Datum *values,
									bool *nulls);
extern Oid json_field_type(const JsonField *field);

/* For decoders of nested values. */
extern const JsonField *json_next_field(JsonReader *json, const JsonField *fields,
										const JsonField *previous);
extern bool json_read_scalar(JsonReader *json, const JsonField *field, Datum *value);

#endif
