/*
 * unpack.h
 *	  Turns bytes as they were saved, compressed or in UTF-16 or UTF-32, into UTF-8.
 */
#ifndef CRABTEL_UNPACK_H
#define CRABTEL_UNPACK_H

#include "lib/stringinfo.h"

#include "base/span.h"

typedef struct Unpacker Unpacker;

extern Unpacker *unpacker_create(void);
extern void unpacker_expect_binary(Unpacker *unpacker);
extern void unpacker_feed(Unpacker *unpacker, const char *data, size_t length);
extern bool unpacker_read(Unpacker *unpacker, StringInfo output, int enough);
extern bool unpacker_is_plain(const Unpacker *unpacker);
extern bool unpacker_has_ended(const Unpacker *unpacker);
extern const char *unpacker_problem(const Unpacker *unpacker, bool at_end);

#endif
