/*
 * access.h
 *	  Who may write where, for code that goes past row-level security.
 */
#ifndef CRABTEL_ACCESS_H
#define CRABTEL_ACCESS_H

#include "storage/lockdefs.h"

extern bool role_may_use_workspace(Oid role, const char *workspace);
extern void check_workspace(Oid role, const char *workspace);
extern Oid extension_owner(void);
extern Oid private_table(const char *name, LOCKMODE lock);

#endif
