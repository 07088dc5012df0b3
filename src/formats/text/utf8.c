/*
 * utf8.c
 *	  Between UTF-8 and the database's encoding, where stray bytes must raise no error.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "mb/pg_wchar.h"

#include "formats/text/utf8.h"

/* Western words have few accented letters in a row.  Those of other scripts have nothing else. */
#define MAX_WESTERN_RUN 3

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

static bool
looks_western(Span bytes)
{
	int run = 0;

	for (size_t i = 0; i < bytes.length; i++)
	{
		run = IS_HIGHBIT_SET(bytes.data[i]) ? run + 1 : 0;
		if (run > MAX_WESTERN_RUN)
			return false;

		/* One whole character of UTF-8 shows that the rest is damage. */
		if (run > 0 &&
			pg_encoding_verifymbchar(PG_UTF8, bytes.data + i, (int) (bytes.length - i)) > 0)
			return false;
	}
	return true;
}

/* Bytes that look like Windows-1252, and are not UTF-8, are converted.  Others stay as they are. */
Span
utf8_from_western(Span bytes)
{
	int length = (int) bytes.length;
	int room = length * MAX_CONVERSION_GROWTH + 1;
	char *text;

	if (pg_encoding_verifymbstr(PG_UTF8, bytes.data, length) == length || !looks_western(bytes))
		return bytes;

	text = palloc(room);
	if (pg_do_encoding_conversion_buf(FindDefaultConversionProc(PG_WIN1252, PG_UTF8), PG_WIN1252,
									  PG_UTF8, (unsigned char *) unconstify(char *, bytes.data),
									  length, (unsigned char *) text, room, true) != length)
		return bytes;
	return (Span){text, strlen(text)};
}
