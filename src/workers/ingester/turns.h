/*
 * turns.h
 *	  Shares the ingester's time among its feeds.
 */
#ifndef CRABTEL_TURNS_H
#define CRABTEL_TURNS_H

#include "workers/ingester/feed.h"

extern void turn_request(void *arg);
extern void turns_run(const List *feeds);

#endif
