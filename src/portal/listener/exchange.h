/*
 * exchange.h
 *	  Takes a request from its first line to its answer.
 */
#ifndef CRABTEL_EXCHANGE_H
#define CRABTEL_EXCHANGE_H

#include "portal/listener/client.h"

extern enum MHD_Result exchange_advance(Client *client, const char *data, size_t *length);
extern void exchanges_ask(void);

#endif
