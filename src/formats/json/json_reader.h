/*
 * json_reader.h
 *	  Walks through one JSON value, on the server's lexer.
 *
 * A reader that has met a problem stays failed, and every call returns false, so
 * a decoder needs to check only once, with json_end().
 */
#ifndef CRABTEL_JSON_READER_H
#define CRABTEL_JSON_READER_H

#include "common/jsonapi.h"
#include "datatype/timestamp.h"

#include "base/span.h"

#define JSON_MAX_DEPTH 64

typedef struct JsonReader
{
	JsonLexContext *lexer; /* stands on the next token to read */
	Span key;			   /* the latest, unescaped */
	const char *field;	   /* our own name for the value being read, for messages */
	bool after_value;
	int depth;
	uint32 members;
	MemoryContext memory; /* where the decoder keeps what it reads */
	Size memory_limit;
	const char *problem; /* never quotes the input */
} JsonReader;

extern void json_begin(JsonReader *json, const char *data, size_t length);
extern bool json_end(JsonReader *json);
extern bool json_fail(JsonReader *json, const char *format, ...) pg_attribute_printf(2, 3);
extern bool json_fail_value(JsonReader *json, const char *complaint);

extern bool json_enter_object(JsonReader *json);
extern bool json_next_key(JsonReader *json);
extern bool json_enter_array(JsonReader *json);
extern bool json_next_item(JsonReader *json);
extern bool json_skip(JsonReader *json);
extern bool json_skip_null(JsonReader *json);
extern bool json_read_span(JsonReader *json, Span *source);
extern bool json_read_bytes(JsonReader *json, Span *bytes);

static inline bool
json_at(const JsonReader *json, JsonTokenType token)
{
	return json->problem == NULL && json->lexer->token_type == token;
}

/* If it is, messages about the value will name it. */
static inline bool
json_key_is(JsonReader *json, const char *key)
{
	if (!span_is(json->key, key))
		return false;
	json->field = key;
	return true;
}

#endif
