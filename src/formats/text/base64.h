/*
 * base64.h
 *	  Base64, with its padding.
 */
#ifndef CRABTEL_BASE64_H
#define CRABTEL_BASE64_H

#include "common/base64.h"

static inline char *
base64_of(const void *bytes, size_t length)
{
	int room = pg_b64_enc_len((int) length);
	char *encoded = palloc(room + 1);
	int used = pg_b64_encode(bytes, (int) length, encoded, room);

	Assert(used >= 0);
	encoded[used] = '\0';
	return encoded;
}

#endif
