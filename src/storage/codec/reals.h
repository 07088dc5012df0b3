/*
 * reals.h
 *	  Packs a column of doubles, given as their bits.
 */
#ifndef CRABTEL_REALS_H
#define CRABTEL_REALS_H

#include "storage/codec/bytes.h"

extern void put_reals(StringInfo out, uint64 *values, int count);
extern void get_reals(ByteReader *in, uint64 *values, int count);

#endif
