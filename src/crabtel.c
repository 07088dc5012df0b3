/*
 * crabtel.c
 *	  Entry point of the library.
 *
 * Without the preload there is no shared memory and no worker, and everything
 * in SQL must still work.
 */
#include "postgres.h"

#include "fmgr.h"
#include "miscadmin.h"

#include "base/settings.h"
#include "pg/lock_guard.h"
#include "workers/runtime/registry.h"

#if PG_VERSION_NUM < 150000
#error "crabtel needs PostgreSQL 15 or later"
#endif

PG_MODULE_MAGIC;

PGDLLEXPORT void _PG_init(void);

void
_PG_init(void)
{
	settings_define();
	lock_guard_install();

	/* pg_upgrade needs both clusters to itself. */
	if (process_shared_preload_libraries_in_progress && !IsBinaryUpgrade)
		registry_install();
}
