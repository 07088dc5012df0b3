/*
 * answer.h
 *	  Answers a visit: who asks, by which route, and what its function returns.
 */
#ifndef CRABTEL_ANSWER_H
#define CRABTEL_ANSWER_H

#include "http/visit.h"

extern void visit_answer(Visit *visit);

#endif
