/*
 * standby.h
 *	  Keeps a write from being acknowledged before synchronous standbys have it.
 */
#ifndef CRABTEL_STANDBY_H
#define CRABTEL_STANDBY_H

#include "portal/responder/request.h"

extern void standby_confirm(Request *request);

#endif
