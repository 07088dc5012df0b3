/*
 * event_stream.h
 *	  Server-sent events, kept going by the listener.
 */
#ifndef CRABTEL_EVENT_STREAM_H
#define CRABTEL_EVENT_STREAM_H

#include "portal/listener/client.h"

extern bool event_streams_are_too_many(const char *role);
extern struct MHD_Response *event_stream_open(Client *client, const Message *reply);
extern void event_streams_serve(void);

#endif
