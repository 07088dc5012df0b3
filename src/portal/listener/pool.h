/*
 * pool.h
 *	  Hands the listener's requests to a few processes that run queries.
 */
#ifndef CRABTEL_POOL_H
#define CRABTEL_POOL_H

#include "portal/protocol/message.h"

/* "reply" is NULL if none came, and nothing was stored.  It lasts until this returns. */
typedef void (*ReplyTaker)(void *arg, const Message *reply);

extern void pool_submit(const Message *request, uint32 client, ReplyTaker take, void *arg);
extern void pool_serve(void);
extern bool pool_is_starved(void);

#endif
