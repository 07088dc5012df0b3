/*
 * parameters.h
 *	  Checks a query against the parameters that its route takes.
 */
#ifndef CRABTEL_PARAMETERS_H
#define CRABTEL_PARAMETERS_H

#include "portal/responder/route_call.h"

extern bool route_takes(const Route *route, const char *name);
extern const char *parameters_check(RouteCall *call);
extern void parameters_require_known(const RouteCall *call);

#endif
