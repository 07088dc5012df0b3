/*
 * pool.h
 *	  Hands the listener's requests to a few processes that run queries.
 */
#ifndef CRABTEL_POOL_H
#define CRABTEL_POOL_H

#include "portal/listener/queue.h"

extern void pool_submit(const Message *request, uint32 client, ReplyTaker take, void *arg);
extern void pool_serve(void);
extern bool pool_is_starved(void);

#endif
