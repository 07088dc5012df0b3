/*
 * refusal.h
 *	  Turns an error into an HTTP answer.
 */
#ifndef CRABTEL_REFUSAL_H
#define CRABTEL_REFUSAL_H

#include "portal/responder/request.h"

extern void refuse_request(Request *request, const ErrorData *error);

#endif
