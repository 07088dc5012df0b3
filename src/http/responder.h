/*
 * responder.h
 *	  A process that runs the portal's queries.
 */
#ifndef CRABTEL_RESPONDER_H
#define CRABTEL_RESPONDER_H

#include "base/event_loop.h"

extern const ErrorData *responder_transact(Callback work, void *arg);

#endif
