/*
 * json.c
 *	  Writes JSON strings, and finds one in an answer of the server.
 */
#include "json.h"

/* The length of the UTF-8 character here, or 0 if it is none. */
static size_t
character_length(const unsigned char *c, size_t room)
{
	size_t length = *c < 0x80	? 1
					: *c < 0xC2 ? 0
					: *c < 0xE0 ? 2
					: *c < 0xF0 ? 3
					: *c < 0xF5 ? 4
								: 0;

	if (length > room)
		return 0;
	for (size_t i = 1; i < length; i++)
	{
		if ((c[i] & 0xC0) != 0x80)
			return 0;
	}

	/* Overlong forms, surrogates, and what is past the last code point. */
	if (length > 2 && ((*c == 0xE0 && c[1] < 0xA0) || (*c == 0xED && c[1] >= 0xA0) ||
					   (*c == 0xF0 && c[1] < 0x90) || (*c == 0xF4 && c[1] >= 0x90)))
		return 0;
	return length;
}

/* A byte that is not UTF-8 is spelt as a shell would, \xE9, which any database can hold. */
void
json_put_string(FILE *out, const char *text, size_t length)
{
	const unsigned char *end = (const unsigned char *) text + length;

	putc('"', out);
	for (const unsigned char *c = (const unsigned char *) text; c < end;)
	{
		size_t size = character_length(c, end - c);

		if (size == 0)
			fprintf(out, "\\\\x%02X", *c);
		else if (*c < ' ' || *c == '"' || *c == '\\')
			fprintf(out, "\\u%04x", *c);
		else
			fwrite(c, 1, size, out);
		c += Max(size, 1);
	}
	putc('"', out);
}

/* As the server writes it: "key": "value".  NULL if there is none.  The caller frees it. */
char *
json_find_string(const char *json, const char *key)
{
	char *opening = format("\"%s\": \"", key);
	const char *c = strstr(json, opening);
	char *value = c ? format("%s", c + strlen(opening)) : NULL;
	char *end = value;

	free(opening);
	if (value == NULL)
		return NULL;
	for (c = value; *c != '"' && *c != '\0'; c++)
	{
		bool is_escape = *c == '\\' && c[1] != '\0';

		c += is_escape;
		*end++ = (char) (is_escape && *c == 'n' ? '\n' : *c);
	}
	*end = '\0';
	return value;
}
