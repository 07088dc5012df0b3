/*
 * json_fields.h
 *	  Reads a JSON object by a list of its fields.  Other keys are passed over.
 */
#ifndef CRABTEL_JSON_FIELDS_H
#define CRABTEL_JSON_FIELDS_H

#include "formats/json/json_schema.h"

/* Field i is read into values[i] and nulls[i].  Null and "" are the same as a missing key. */
extern bool json_read_fields(JsonReader *json, const JsonField *fields, Datum *values, bool *nulls);

/* The same for a whole record.  Returns why it is refused, or NULL. */
extern const char *json_read_record(Span record, const JsonField *fields, Datum *values,
									bool *nulls);

#endif
