/*
 * jsonb_build.h
 *	  Shorthand for making jsonb with pushJsonbValue().
 */
#ifndef CRABTEL_JSONB_BUILD_H
#define CRABTEL_JSONB_BUILD_H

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

#endif
