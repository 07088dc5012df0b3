/*
 * body.h
 *	  A request's body, inflated within a limit, as its route's function takes it.
 */
#ifndef CRABTEL_BODY_H
#define CRABTEL_BODY_H

#include "portal/responder/request.h"

extern void request_check_encoding(Request *request);
extern Datum request_body(const Request *request);

#endif
