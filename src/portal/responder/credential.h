/*
 * credential.h
 *	  Tokens and sessions: who is asking.
 */
#ifndef CRABTEL_CREDENTIAL_H
#define CRABTEL_CREDENTIAL_H

#include "portal/responder/request.h"

extern bool request_is_about_session(const Request *request);

/* These run in a transaction, as a superuser. */
extern void request_authenticate(Request *request);
extern void request_handle_session(Request *request);

#endif
