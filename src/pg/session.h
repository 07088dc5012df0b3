/*
 * session.h
 *	  When a session is let past the guards and the audit.
 */
#ifndef CRABTEL_SESSION_H
#define CRABTEL_SESSION_H

#include "pg/query.h"

extern bool session_is_restoring(void);
extern void session_run_expiring(KeptQuery *query, const Argument *arguments, int count);

#endif
