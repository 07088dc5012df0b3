/*
 * routes.h
 *	  Which SQL function answers which path.
 */
#ifndef CRABTEL_ROUTES_H
#define CRABTEL_ROUTES_H

#include "portal/responder/route_call.h"

extern RouteCall route_find(const char *method, const char *target);
extern Datum route_run(const RouteCall *call, Datum body);
extern char *route_file_name(const RouteCall *call);
extern char *answer_text(const Route *route, Datum answer);

#endif
