/*
 * text.c
 *	  Text as the warehouse holds it.
 *
 * That is UTF-8.  A text that has no such form goes as it is, since an error would
 * stall all shipping.  So does every text of a SQL_ASCII database.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "mb/pg_wchar.h"
#include "utils/builtins.h"

#include "base/versions.h"
#include "warehouse/text.h"

/* No UTF-8 has this byte, so a text that goes behind it cannot pass for another. */
#define UNCONVERTED '\xff'

static bool
needs_conversion(void)
{
	return GetDatabaseEncoding() != PG_UTF8 && GetDatabaseEncoding() != PG_SQL_ASCII;
}

/* The result may lie within the value. */
Span
text_for_warehouse(Datum value)
{
	text *content = DatumGetTextPP(value);
	int length = (int) VARSIZE_ANY_EXHDR(content);
	int room = length * MAX_CONVERSION_GROWTH + 1;
	Oid conversion;
	char *bytes;

	if (!needs_conversion())
		return (Span){VARDATA_ANY(content), length};

	conversion = FindDefaultConversionProc(GetDatabaseEncoding(), PG_UTF8);
	bytes = palloc(room);
	if (OidIsValid(conversion) &&
		pg_do_encoding_conversion_buf(conversion, GetDatabaseEncoding(), PG_UTF8,
									  (unsigned char *) VARDATA_ANY(content), length,
									  (unsigned char *) bytes, room, true) == length)
		return (Span){bytes, strlen(bytes)};

	bytes[0] = UNCONVERTED;
	memcpy(bytes + 1, VARDATA_ANY(content), length);
	return (Span){bytes, length + 1};
}

/* Raises an error if this database cannot hold it. */
text *
text_from_warehouse(Span bytes)
{
	bool is_marked = needs_conversion() && bytes.length > 0 && bytes.data[0] == UNCONVERTED;
	char *copy = pnstrdup(bytes.data + is_marked, bytes.length - is_marked);
	int encoding = needs_conversion() && !is_marked ? PG_UTF8 : GetDatabaseEncoding();

	return cstring_to_text(pg_any_to_server(copy, (int) strlen(copy), encoding));
}

PG_FUNCTION_INFO_V1(crabtel_text_for_warehouse);
Datum
crabtel_text_for_warehouse(PG_FUNCTION_ARGS)
{
	Span bytes = text_for_warehouse(PG_GETARG_DATUM(0));

	PG_RETURN_BYTEA_P(cstring_to_text_with_len(bytes.data, (int) bytes.length));
}

PG_FUNCTION_INFO_V1(crabtel_text_from_warehouse);
Datum
crabtel_text_from_warehouse(PG_FUNCTION_ARGS)
{
	const bytea *bytes = PG_GETARG_BYTEA_PP(0);

	PG_RETURN_TEXT_P(text_from_warehouse((Span){VARDATA_ANY(bytes), VARSIZE_ANY_EXHDR(bytes)}));
}
