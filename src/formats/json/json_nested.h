/*
 * json_nested.h
 *	  Copies the known parts of a nested value into jsonb.
 */
#ifndef CRABTEL_JSON_NESTED_H
#define CRABTEL_JSON_NESTED_H

#include "formats/json/json_schema.h"

extern bool json_read_nested(JsonReader *json, const JsonField *field, Datum *jsonb);

#endif
