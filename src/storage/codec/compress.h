/*
 * compress.h
 *	  The Zstandard frame inside a block.
 */
#ifndef CRABTEL_COMPRESS_H
#define CRABTEL_COMPRESS_H

#include "storage/codec/bytes.h"

extern void put_body(StringInfo out, const StringInfoData *body);
extern uint8 *open_body(ByteReader *in);

#endif
