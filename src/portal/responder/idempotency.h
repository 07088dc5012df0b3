/*
 * idempotency.h
 *	  Gives a repeated write the answer that it got the first time.
 */
#ifndef CRABTEL_IDEMPOTENCY_H
#define CRABTEL_IDEMPOTENCY_H

#include "portal/responder/request.h"

extern void idempotency_check_key(const Request *request);

/* These run in the request's transaction, as a superuser, and do nothing without a key. */
extern bool idempotency_recall(Request *request, Datum body, Datum *answer);
extern void idempotency_remember(const Request *request, Datum answer);

#endif
