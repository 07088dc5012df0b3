/*
 * json.h
 *	  Writes JSON strings, and finds one in an answer of the server.
 */
#ifndef CRABTEL_JSON_H
#define CRABTEL_JSON_H

#include "common.h"

extern void json_put_string(FILE *out, const char *text, size_t length);
extern char *json_find_string(const char *json, const char *key);

#endif
