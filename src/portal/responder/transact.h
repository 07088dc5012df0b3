/*
 * transact.h
 *	  A responder's transactions, which are durable and bounded in time.
 */
#ifndef CRABTEL_TRANSACT_H
#define CRABTEL_TRANSACT_H

#include "base/event_loop.h"

extern const ErrorData *responder_transact(Callback work, void *arg);
extern void responder_restart_clock(size_t body_bytes);

#endif
