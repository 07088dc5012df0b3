/*
 * jsonb_build.h
 *	  Shorthand for making jsonb with pushJsonbValue(), and for looking into it.
 */
#ifndef CRABTEL_JSONB_BUILD_H
#define CRABTEL_JSONB_BUILD_H

#include "utils/fmgrprotos.h"
#include "utils/jsonb.h"

static inline JsonbValue
jsonb_string(const char *text)
{
	return (JsonbValue){.type = jbvString,
						.val.string = {.len = (int) strlen(text), .val = unconstify(char *, text)}};
}

static inline JsonbValue
jsonb_number(Numeric number)
{
	return (JsonbValue){.type = jbvNumeric, .val.numeric = number};
}

/* Raises an error unless the text is a number. */
static inline Numeric
numeric_from_text(const char *text)
{
	return DatumGetNumeric(DirectFunctionCall3(numeric_in, CStringGetDatum(text),
											   ObjectIdGetDatum(InvalidOid), Int32GetDatum(-1)));
}

static inline void
jsonb_push_key(JsonbParseState **state, const char *key)
{
	JsonbValue name = jsonb_string(key);

	pushJsonbValue(state, WJB_KEY, &name);
}

static inline void
jsonb_push_pair(JsonbParseState **state, const char *key, JsonbValue value)
{
	jsonb_push_key(state, key);
	pushJsonbValue(state, WJB_VALUE, &value);
}

/* NULL if the object lacks the key. */
static inline JsonbValue *
jsonb_find(JsonbContainer *object, const char *key)
{
	return getKeyJsonValueFromContainer(object, key, (int) strlen(key), NULL);
}

#endif
