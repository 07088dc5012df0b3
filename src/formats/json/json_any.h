/*
 * json_any.h
 *	  Copies a JSON value of any shape into jsonb.
 */
#ifndef CRABTEL_JSON_ANY_H
#define CRABTEL_JSON_ANY_H

#include "formats/json/json_reader.h"

extern bool json_read_any(JsonReader *json, Datum *jsonb);

#endif
