/*
 * bit_groups.h
 *	  Packs small unsigned numbers in runs of one width.
 */
#ifndef CRABTEL_BIT_GROUPS_H
#define CRABTEL_BIT_GROUPS_H

#include "storage/codec/bytes.h"

extern int64 estimate_bit_runs(const uint64 *values, int count);
extern void put_bit_runs(StringInfo out, const uint64 *values, int count);
extern void get_bit_runs(ByteReader *in, uint64 *values, int count);

#endif
