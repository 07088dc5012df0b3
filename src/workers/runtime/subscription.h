/*
 * subscription.h
 *	  Tells workers that a table they follow has changed.
 */
#ifndef CRABTEL_SUBSCRIPTION_H
#define CRABTEL_SUBSCRIPTION_H

#include "base/event_loop.h"
#include "workers/runtime/registry.h"

/* Set only "topic"; it then starts out due. */
typedef struct Subscription
{
	Topic topic;
	uint32 seen;
	Millis not_before;
	Millis at_latest;
} Subscription;

extern void subscription_follow(Subscription *subscription, const char *activity, Callback reload,
								void *arg);
extern void subscription_hasten(Subscription *subscription);
extern void subscription_retry(Subscription *subscription);

#endif
