/*
 * question.h
 *	  What a responder is told of a request.
 */
#ifndef CRABTEL_QUESTION_H
#define CRABTEL_QUESTION_H

#include "http/client.h"
#include "http/message.h"

extern Message question_from(const Client *client, Purpose purpose);
extern uint32 question_asker(const Message *question);

#endif
