/*
 * checksum.h
 *	  CRC-32C, which is the same on every machine that a dump may reach.
 */
#ifndef CRABTEL_CHECKSUM_H
#define CRABTEL_CHECKSUM_H

#include "port/pg_crc32c.h"

static inline uint32
checksum_of(const void *data, size_t length)
{
	pg_crc32c crc;

	INIT_CRC32C(crc);
	COMP_CRC32C(crc, data, length);
	FIN_CRC32C(crc);
	return crc;
}

#endif
