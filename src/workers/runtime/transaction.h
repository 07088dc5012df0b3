/*
 * transaction.h
 *	  What the server's main loop does for a client, done for a worker.
 */
#ifndef CRABTEL_TRANSACTION_H
#define CRABTEL_TRANSACTION_H

#include "base/event_loop.h"

extern ErrorData *transaction_try(Callback work, void *arg);
extern void transaction_run_with_spi(Callback work, void *arg);
extern bool transaction_idle(void);

#endif
