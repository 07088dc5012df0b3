/*
 * traces.h
 *	  OTLP over HTTP, which is answered in the form that it came in.
 */
#ifndef CRABTEL_TRACES_H
#define CRABTEL_TRACES_H

#include "portal/responder/request.h"

extern void visit_check_otlp(const Visit *visit);
extern void visit_set_otlp(Visit *visit, Datum response);

#endif
