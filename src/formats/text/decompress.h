/*
 * decompress.h
 *	  Reads gzip, zlib and zstd data, a portion at a time.
 */
#ifndef CRABTEL_DECOMPRESS_H
#define CRABTEL_DECOMPRESS_H

#include "base/span.h"

typedef struct Decompressor Decompressor;

extern bool is_compressed(Span bytes);

extern Decompressor *decompressor_create(MemoryContext memory);
extern size_t decompressor_read(Decompressor *self, Span *input, char *output, size_t room);
extern bool decompressor_is_between_members(const Decompressor *self);
extern const char *decompressor_problem(const Decompressor *self, bool at_end);

#endif
