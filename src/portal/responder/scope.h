/*
 * scope.h
 *	  Which routes a token's scopes open.
 */
#ifndef CRABTEL_SCOPE_H
#define CRABTEL_SCOPE_H

#include "portal/responder/request.h"

extern bool request_has_scope(const Request *request, Scope scope);
extern void request_require_scope(const Request *request, Scope scope);
extern bool request_only_sends(const Request *request);

#endif
