/*
 * row_binary.c
 *	  Values in ClickHouse's RowBinary format.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "utils/timestamp.h"

#include "formats/text/timestamp.h"
#include "warehouse/row_binary.h"
#include "warehouse/text.h"

/* Lowest byte first. */
void
put_fixed(StringInfo out, uint64 value, int bytes)
{
	for (int i = 0; i < bytes; i++)
		appendStringInfoCharMacro(out, (char) (value >> (8 * i)));
}

/* Of eight bytes. */
uint64
get_fixed(ByteReader *in)
{
	const uint8 *bytes = get_bytes(in, sizeof(uint64));
	uint64 value = 0;

	for (size_t i = 0; i < sizeof(uint64) && bytes != NULL; i++)
		value |= (uint64) bytes[i] << (8 * i);
	return value;
}

/* As the types of warehouse_columns in sql/warehouse/schema.sql. */
void
put_value(StringInfo out, Oid type, Datum value, bool is_null)
{
	if (type == TEXTOID)
		put_span(out, is_null ? (Span){"", 0} : text_for_warehouse(value));
	else if (type == TIMESTAMPTZOID)
		put_fixed(out, DatumGetTimestampTz(value) - UNIX_EPOCH, sizeof(int64));
	else
		put_fixed(out, is_null, 1);
	if (is_null)
		return;

	if (type == BOOLOID)
		put_fixed(out, DatumGetBool(value), 1);
	else if (type == INT8OID)
		put_fixed(out, DatumGetInt64(value), sizeof(int64));
	else if (type == FLOAT8OID)
		put_fixed(out, (Value){.real = DatumGetFloat8(value)}.integer, sizeof(int64));
}
