/*
 * json_reader.c
 *	  Walks through one JSON value, on the server's lexer.
 *
 * pg_parse_json() would copy every token, and give up a whole record for one
 * \u0000.  So the lexer only finds tokens, and strings are unescaped here, when
 * a decoder asks for them.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "utils/memutils.h"

#include "formats/json/json_reader.h"
#include "formats/text/unicode.h"

/* A few bytes, such as an empty array, can take hundreds once they are decoded. */
#define MAX_MEMORY_MIB 256
#define MEMBERS_PER_MEMORY_CHECK 64

/* Reject the record.  The first problem stands.  Returns false. */
bool
json_fail(JsonReader *json, const char *format, ...)
{
	char message[256];
	va_list arguments;

	if (json->problem != NULL)
		return false;

	va_start(arguments, format);
	vsnprintf(message, sizeof(message), format, arguments);
	va_end(arguments);
	json->problem = pstrdup(message);
	return false;
}

/* Reject the record for the value being read; the complaint is like "is not a number". */
bool
json_fail_value(JsonReader *json, const char *complaint)
{
	return json->field ? json_fail(json, "\"%s\" %s", json->field, complaint)
					   : json_fail(json, "the record %s", complaint);
}

/* The usual causes of a syntax error, as the end of its message. */
static const char *
syntax_cause(const JsonLexContext *lexer, const char *at)
{
	Span token = {at, lexer->token_terminator - at};
	int length = (int) lexer->input_length;

	if (span_is(token, "NaN") || span_is(token, "Infinity") || span_is(token, "-Infinity"))
		return ": JSON has no NaN or Infinity; write null";
	if ((span_is(token, "}") || span_is(token, "]")) &&
		lexer->prev_token_terminator > lexer->input && lexer->prev_token_terminator[-1] == ',')
		return ": a comma stands before a closing bracket";
	if (pg_encoding_verifymbstr(PG_UTF8, lexer->input, length) != length)
		return ", which is not valid UTF-8; convert the data from its code page";
	return "";
}

static bool
fail_syntax(JsonReader *json)
{
	const JsonLexContext *lexer = json->lexer;
	const char *at = lexer->token_start ? lexer->token_start : lexer->token_terminator;

	return json->problem == NULL &&
		   json_fail(json, "invalid JSON at byte %ld of the record%s",
					 (long) (at - lexer->input) + 1, syntax_cause(lexer, at));
}

static bool
advance(JsonReader *json, bool ends_value)
{
	json->after_value = ends_value;
	return json_lex(json->lexer) == JSON_SUCCESS || fail_syntax(json);
}

static bool
expect(JsonReader *json, JsonTokenType token)
{
	return json_at(json, token) ? advance(json, false) : fail_syntax(json);
}

void
json_begin(JsonReader *json, const char *data, size_t length)
{
	*json = (JsonReader){.memory = CurrentMemoryContext};
	json->memory_limit =
		MemoryContextMemAllocated(json->memory, false) + (Size) MAX_MEMORY_MIB * 1024 * 1024;

	/* The lexer looks at the encoding only to find where a bad token ends. */
#if PG_VERSION_NUM >= 170000
	json->lexer = makeJsonLexContextCstringLen(NULL, data, length, PG_SQL_ASCII, false);
#else
	json->lexer =
		makeJsonLexContextCstringLen(unconstify(char *, data), (int) length, PG_SQL_ASCII, false);
#endif
	advance(json, false);
}

/* Returns true if the whole input was read without a problem. */
bool
json_end(JsonReader *json)
{
	return json_at(json, JSON_TOKEN_END) || fail_syntax(json);
}

static bool
enter(JsonReader *json, JsonTokenType opener, const char *complaint)
{
	if (!json_at(json, opener))
		return json_fail_value(json, complaint);
	if (++json->depth > JSON_MAX_DEPTH)
		return json_fail(json, "the JSON is nested more than %d deep", JSON_MAX_DEPTH);
	return advance(json, false);
}

/* Step to the next member, or over the closing bracket. */
static bool
next_member(JsonReader *json, JsonTokenType closer)
{
	CHECK_FOR_INTERRUPTS();
	if (++json->members % MEMBERS_PER_MEMORY_CHECK == 0 &&
		MemoryContextMemAllocated(json->memory, false) > json->memory_limit)
		return json_fail(json, "the JSON has too many parts: they would take more than %d MiB",
						 MAX_MEMORY_MIB);
	if (json_at(json, closer))
	{
		json->depth--;
		advance(json, true);
		return false;
	}
	return json->after_value ? expect(json, JSON_TOKEN_COMMA) : json->problem == NULL;
}

bool
json_enter_object(JsonReader *json)
{
	return enter(json, JSON_TOKEN_OBJECT_START, "is not an object");
}

/* After this returns true, read or skip the key's value. */
bool
json_next_key(JsonReader *json)
{
	if (!next_member(json, JSON_TOKEN_OBJECT_END))
		return false;
	if (!json_at(json, JSON_TOKEN_STRING))
		return fail_syntax(json);
	return json_read_bytes(json, &json->key) && expect(json, JSON_TOKEN_COLON);
}

bool
json_enter_array(JsonReader *json)
{
	return enter(json, JSON_TOKEN_ARRAY_START, "is not an array");
}

/* After this returns true, read or skip the item. */
bool
json_next_item(JsonReader *json)
{
	return next_member(json, JSON_TOKEN_ARRAY_END);
}

/* Recursion is bounded by JSON_MAX_DEPTH. */
bool
json_skip(JsonReader *json)
{
	if (json_at(json, JSON_TOKEN_OBJECT_START))
	{
		for (json_enter_object(json); json_next_key(json);)
			json_skip(json);
	}
	else if (json_at(json, JSON_TOKEN_ARRAY_START))
	{
		for (json_enter_array(json); json_next_item(json);)
			json_skip(json);
	}
	else if (json_at(json, JSON_TOKEN_STRING) || json_at(json, JSON_TOKEN_NUMBER) ||
			 json_at(json, JSON_TOKEN_TRUE) || json_at(json, JSON_TOKEN_FALSE) ||
			 json_at(json, JSON_TOKEN_NULL))
		advance(json, true);
	else
		fail_syntax(json);
	return json->problem == NULL;
}

/* Returns true if the value was null, and is now behind us. */
bool
json_skip_null(JsonReader *json)
{
	return json_at(json, JSON_TOKEN_NULL) && advance(json, true);
}

/* Pass over any value, and give its JSON text. */
bool
json_read_span(JsonReader *json, Span *source)
{
	const char *start = json->lexer->token_start;

	if (!json_skip(json))
		return false;

	/* At the end of the input too, this is where the token before ended. */
	*source = (Span){start, json->lexer->prev_token_terminator - start};
	return true;
}

static pg_wchar
hex_unit(const char *digits)
{
	char copy[5] = {0};

	return (pg_wchar) strtoul(memcpy(copy, digits, 4), NULL, 16);
}

/* The lexer has checked that each escape is whole. */
static Span
unescape(Span escaped)
{
	static const char letters[] = "bfnrt";
	const char *end = escaped.data + escaped.length;
	pg_wchar high_surrogate = 0;

	/* It only gets shorter, and initStringInfo() would take a kilobyte for every key. */
	StringInfoData text = {.data = palloc(escaped.length + 1), .maxlen = (int) escaped.length + 1};

	for (const char *c = escaped.data; c < end; c++)
	{
		const char *letter;

		if (c[0] == '\\' && c[1] == 'u')
		{
			append_utf16_unit(&text, hex_unit(c + 2), &high_surrogate);
			c += 5;
			continue;
		}

		end_utf16_run(&text, &high_surrogate);
		letter = *c == '\\' ? strchr(letters, *++c) : NULL;
		appendStringInfoCharMacro(&text, *(letter ? &"\b\f\n\r\t"[letter - letters] : c));
	}
	end_utf16_run(&text, &high_surrogate);
	return (Span){text.data, text.len};
}

/* A string's content, or another scalar's spelling.  It need not be valid UTF-8. */
bool
json_read_bytes(JsonReader *json, Span *bytes)
{
	bool is_string = json_at(json, JSON_TOKEN_STRING);

	if (json_at(json, JSON_TOKEN_OBJECT_START) || json_at(json, JSON_TOKEN_ARRAY_START))
		return json_fail_value(json, "is an object or an array, not a single value");
	if (!json_read_span(json, bytes))
		return false;

	if (is_string)
	{
		*bytes = (Span){bytes->data + 1, bytes->length - 2};
		if (memchr(bytes->data, '\\', bytes->length) != NULL)
			*bytes = unescape(*bytes);
	}
	return true;
}
