/*
 * answer.h
 *	  Answers a visit: who asks, by which route, and what its function returns.
 */
#ifndef CRABTEL_ANSWER_H
#define CRABTEL_ANSWER_H

#include "portal/responder/request.h"

extern void visit_answer(Visit *visit);

#endif
