/*
 * traces.h
 *	  OTLP over HTTP, which is answered in the form that it came in.
 */
#ifndef CRABTEL_TRACES_H
#define CRABTEL_TRACES_H

#include "portal/responder/request.h"

extern void request_check_otlp(const Request *request);
extern void request_set_otlp(Request *request, Datum response);

#endif
