/*
 * answer.h
 *	  Answers a request: who asks, by which route, and what its function returns.
 */
#ifndef CRABTEL_ANSWER_H
#define CRABTEL_ANSWER_H

#include "portal/responder/request.h"

extern void request_answer(Request *request);

#endif
