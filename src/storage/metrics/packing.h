/*
 * packing.h
 *	  Moves a window's chunks on: from hot to packed, and from packed to sealed.
 */
#ifndef CRABTEL_PACKING_H
#define CRABTEL_PACKING_H

#include "storage/metrics/chunks.h"

typedef enum Packing
{
	PACKING_MERGE,
	PACKING_SEAL,
} Packing;

extern int pack_windows(List *windows, Packing packing);

#endif
