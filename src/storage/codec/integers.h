/*
 * integers.h
 *	  Packs a column of 64-bit integers into few bits.
 */
#ifndef CRABTEL_INTEGERS_H
#define CRABTEL_INTEGERS_H

#include "storage/codec/bytes.h"

extern void put_integers(StringInfo out, uint64 *values, int count);
extern void get_integers(ByteReader *in, uint64 *values, int count);

#endif
