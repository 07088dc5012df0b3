/*
 * json_values.h
 *	  Reads typed values, in the spellings that people's tools give them.
 */
#ifndef CRABTEL_JSON_VALUES_H
#define CRABTEL_JSON_VALUES_H

#include "formats/json/json_reader.h"

extern bool json_convert_text(JsonReader *json, Span *text);
extern bool json_read_text(JsonReader *json, Span *text);
extern bool json_read_bool(JsonReader *json, bool *value);
extern bool json_read_real(JsonReader *json, double *value);
extern bool json_read_percent(JsonReader *json, double *value);
extern bool json_read_count(JsonReader *json, uint64 max, uint64 *value);
extern bool json_read_integer(JsonReader *json, int64 min, int64 max, int64 *value);
extern bool json_read_time(JsonReader *json, int64 usual_unit, TimestampTz *value);

extern const char *past_limit(uint64 max);

#endif
