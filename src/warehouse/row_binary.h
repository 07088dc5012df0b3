/*
 * row_binary.h
 *	  Values in ClickHouse's RowBinary format.
 */
#ifndef CRABTEL_ROW_BINARY_H
#define CRABTEL_ROW_BINARY_H

#include "storage/codec/bytes.h"

extern void put_fixed(StringInfo out, uint64 value, int bytes);
extern uint64 get_fixed(ByteReader *in);
extern void put_value(StringInfo out, Oid type, Datum value, bool is_null);

#endif
