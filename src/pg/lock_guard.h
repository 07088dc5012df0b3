/*
 * lock_guard.h
 *	  Keeps a writer from locking a table that all workspaces share.
 */
#ifndef CRABTEL_LOCK_GUARD_H
#define CRABTEL_LOCK_GUARD_H

extern void lock_guard_install(void);

#endif
