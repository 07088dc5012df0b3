/*
 * json_plain.h
 *	  A short cut through the JSON lines that programs write.
 */
#ifndef CRABTEL_JSON_PLAIN_H
#define CRABTEL_JSON_PLAIN_H

#include "formats/json/json_schema.h"

extern bool json_read_plain(Span record, const JsonField *fields, Datum *values, bool *nulls);

#endif
