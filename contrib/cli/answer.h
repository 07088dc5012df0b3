/*
 * answer.h
 *	  What came of asking the server, over HTTP or through libpq.
 */
#ifndef CRABTEL_ANSWER_H
#define CRABTEL_ANSWER_H

#include "common.h"

typedef enum Verdict
{
	VERDICT_DONE,
	VERDICT_UNAVAILABLE,  /* it may work later */
	VERDICT_UNAUTHORIZED, /* it may work with another credential */
	VERDICT_REFUSED,	  /* it will never work */
} Verdict;

typedef struct Answer
{
	Verdict verdict;
	char *text; /* the result, or why there is none.  The caller frees it */
} Answer;

#endif
