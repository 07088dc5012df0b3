/*
 * credential.h
 *	  Tokens and sessions: who is asking.
 */
#ifndef CRABTEL_CREDENTIAL_H
#define CRABTEL_CREDENTIAL_H

#include "portal/responder/request.h"

extern bool visit_is_about_session(const Visit *visit);

/* These run in a transaction, as a superuser. */
extern void visit_authenticate(Visit *visit);
extern void visit_handle_session(Visit *visit);

#endif
