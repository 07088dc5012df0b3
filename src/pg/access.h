/*
 * access.h
 *	  Which role may use which workspace, and how code goes past row-level security.
 */
#ifndef CRABTEL_ACCESS_H
#define CRABTEL_ACCESS_H

#include "storage/lockdefs.h"

/* Whom to go back to. */
typedef struct Caller
{
	Oid role;
	int security_context;
	int settings_level;
} Caller;

extern bool role_is_admin(Oid role);
extern bool role_may_use_workspace(Oid role, const char *workspace);
extern bool role_may_write(Oid role);
extern void check_workspace(Oid role, const char *workspace);
extern Caller begin_as_owner(void);
extern void end_as_owner(Caller caller);
extern Oid schema_table(const char *schema, const char *name, LOCKMODE lock);

static inline Oid
private_table(const char *name, LOCKMODE lock)
{
	return schema_table("crabtel_private", name, lock);
}

#endif
