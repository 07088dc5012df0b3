/*
 * request_message.h
 *	  What a responder is told of a request.
 */
#ifndef CRABTEL_REQUEST_MESSAGE_H
#define CRABTEL_REQUEST_MESSAGE_H

#include "portal/listener/client.h"
#include "portal/protocol/message.h"

extern Message request_message_from(const Client *client, Purpose purpose);
extern uint32 request_client_key(const Client *client, const Message *request);

#endif
