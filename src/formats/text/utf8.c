/*
 * utf8.c
 *	  Between UTF-8 and the database's encoding, where stray bytes must raise no error.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "mb/pg_wchar.h"

#include "formats/text/utf8.h"

/* Takes valid UTF-8.  Returns NULL if a character is not in the database's encoding. */
char *
text_from_utf8(Span utf8)
{
	int encoding = GetDatabaseEncoding();
	int length = (int) utf8.length;
	int room = length * MAX_CONVERSION_GROWTH + 1;
	unsigned char *text;

	if (encoding == PG_UTF8 || encoding == PG_SQL_ASCII)
		return pnstrdup(utf8.data, length);

	text = palloc(room);
	if (pg_do_encoding_conversion_buf(FindDefaultConversionProc(PG_UTF8, encoding), PG_UTF8,
									  encoding, (unsigned char *) unconstify(char *, utf8.data),
									  length, text, room, true) == length)
		return (char *) text;
	pfree(text);
	return NULL;
}

/* What is not text becomes question marks. */
char *
text_from_any_bytes(Span bytes)
{
	int length = (int) bytes.length;
	char *copy = memcpy(palloc0(length + 1), bytes.data, length);
	char *text;

	for (int valid = 0;
		 (valid += pg_encoding_verifymbstr(PG_UTF8, copy + valid, length - valid)) < length;)
		copy[valid] = '?';
	if (GetDatabaseEncoding() == PG_UTF8)
		return copy;

	text = text_from_utf8((Span){copy, length});
	for (int i = 0; i < length && text == NULL; i++)
		copy[i] = IS_HIGHBIT_SET(copy[i]) ? '?' : copy[i];
	return text ? text : copy;
}

/* A SQL_ASCII database holds any bytes, and one odd name must not fail a whole answer. */
const char *
text_to_utf8(const char *text)
{
	if (GetDatabaseEncoding() == PG_UTF8)
		return text;
	if (GetDatabaseEncoding() == PG_SQL_ASCII)
		return text_from_any_bytes((Span){text, strlen(text)});
	return pg_server_to_any(text, (int) strlen(text), PG_UTF8);
}
