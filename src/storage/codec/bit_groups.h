/*
 * bit_groups.h
 *	  Packs small unsigned numbers in groups of one width.
 */
#ifndef CRABTEL_BIT_GROUPS_H
#define CRABTEL_BIT_GROUPS_H

#include "storage/codec/bytes.h"

extern int64 estimate_bit_groups(const uint64 *values, int count);
extern void put_bit_groups(StringInfo out, const uint64 *values, int count);
extern void get_bit_groups(ByteReader *in, uint64 *values, int count);

#endif
