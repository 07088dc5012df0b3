/*
 * block.h
 *	  Turns the points of a series into a compressed column block, and back.
 */
#ifndef CRABTEL_BLOCK_H
#define CRABTEL_BLOCK_H

#include "storage/codec/points.h"

/* What the points of a series hold. */
typedef struct Shape
{
	int columns;
	uint32 reals; /* bit i is set if values[i] is a double */
} Shape;

extern bytea *block_pack(const Point *points, int count, Shape shape);
extern const char *block_unpack(const bytea *block, Shape shape, Points *points);

#endif
