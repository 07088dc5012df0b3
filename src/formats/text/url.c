/*
 * url.c
 *	  Percent-encoding, and the query strings that are written in it.
 */
#include "postgres.h"

#include <ctype.h>

#include "mb/pg_wchar.h"

#include "base/characters.h"
#include "base/jsonb_build.h"
#include "formats/text/url.h"
#include "formats/text/utf8.h"

/* Into the database's encoding.  Raises an error unless the bytes are UTF-8 text. */
char *
url_decode(Span encoded, bool plus_is_space)
{
	const char *end = encoded.data + encoded.length;
	char *decoded = palloc(encoded.length + 1);
	int length = 0;

	for (const char *c = encoded.data; c < end; c++)
	{
		if (*c == '%' && end - c > 2 && isxdigit((unsigned char) c[1]) &&
			isxdigit((unsigned char) c[2]))
		{
			decoded[length++] = (char) strtol((char[]){c[1], c[2], '\0'}, NULL, 16);
			c += 2;
		}
		else
			decoded[length++] = plus_is_space && *c == '+' ? ' ' : *c;
	}
	decoded[length] = '\0';
	return pg_any_to_server(decoded, length, PG_UTF8);
}

/* The result is safe in a path, in a query, and in HTML. */
void
url_append_bytes(StringInfo out, const char *bytes)
{
	for (const char *c = bytes; *c != '\0'; c++)
	{
		if ((!IS_HIGHBIT_SET(*c) && isalnum((unsigned char) *c)) || is_one_of(*c, "-._~"))
			appendStringInfoCharMacro(out, *c);
		else
			appendStringInfo(out, "%%%02X", (unsigned char) *c);
	}
}

/* The same for text in the database's encoding. */
void
url_append_encoded(StringInfo out, const char *text)
{
	url_append_bytes(out, text_to_utf8(text));
}

/*
 * An object of strings.  A name without a value is left out, and of a repeated one
 * the last counts.
 */
Jsonb *
url_read_query(Span query)
{
	const char *end = query.data + query.length;
	JsonbParseState *state = NULL;

	pushJsonbValue(&state, WJB_BEGIN_OBJECT, NULL);
	for (const char *pair = query.data; pair < end;)
	{
		const char *ampersand = memchr(pair, '&', end - pair);
		const char *pair_end = ampersand ? ampersand : end;
		const char *equals = memchr(pair, '=', pair_end - pair);

		if (equals != NULL && equals + 1 < pair_end)
			jsonb_push_pair(
				&state, url_decode((Span){pair, equals - pair}, true),
				jsonb_string(url_decode((Span){equals + 1, pair_end - equals - 1}, true)));
		pair = pair_end + 1;
	}
	return JsonbValueToJsonb(pushJsonbValue(&state, WJB_END_OBJECT, NULL));
}
