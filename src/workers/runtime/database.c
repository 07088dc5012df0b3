/*
 * database.c
 *	  What a worker needs to know about the database that it works in.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/heapam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/pg_database.h"
#include "catalog/pg_extension.h"
#include "miscadmin.h"
#include "postmaster/bgworker.h"
#include "storage/lock.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/guc.h"
#include "utils/guc_tables.h"
#include "utils/rel.h"

#include "storage/maintenance/subscriber.h"
#include "workers/runtime/database.h"

typedef struct SavedSetting
{
	const struct config_generic *setting;
	char *value;
} SavedSetting;

/* What the workers count on, whatever the server's configuration says. */
static const char *const pinned_settings[][2] = {
	{"role", "none"},
	{"search_path", "pg_catalog, pg_temp"},
	{"default_transaction_isolation", "read committed"},
	{"default_transaction_read_only", "off"},
	{"exit_on_error", "off"},
	{"session_replication_role", "origin"},
	{"standard_conforming_strings", "on"},
	{"plpgsql.extra_errors", "none"},
	{"plpgsql.extra_warnings", "none"},
	{"timezone", "UTC"},
	{"jit", "off"},
	{"max_parallel_workers_per_gather", "0"},
	{"plan_cache_mode", "force_generic_plan"},
	/* A kept plan may date from when a table was small. */
	{"enable_seqscan", "off"},
	/* No socket is served during a wait.  Also, in a deadlock we give way first. */
	{"lock_timeout", "50ms"},
};

/* Works without a database, where the catalog's indexes cannot be used. */
bool
database_accepts_connections(const char *name)
{
	Relation databases;
	TableScanDesc scan;
	HeapTuple tuple;
	bool accepts = false;

	StartTransactionCommand();
	databases = table_open(DatabaseRelationId, AccessShareLock);
	scan = table_beginscan_catalog(databases, 0, NULL);
	while ((tuple = heap_getnext(scan, ForwardScanDirection)) != NULL)
	{
		Form_pg_database database = (Form_pg_database) GETSTRUCT(tuple);

		if (strcmp(NameStr(database->datname), name) == 0)
			accepts = database->datallowconn && !database_is_invalid_form(database);
	}
	table_endscan(scan);
	table_close(databases, AccessShareLock);
	CommitTransactionCommand();
	return accepts;
}

static List *
save_user_settings(void)
{
	List *all = NIL;
#if PG_VERSION_NUM >= 160000
	int count;
	struct config_generic **known = get_guc_variables(&count);
#else
	int count = GetNumConfigOptions();
	struct config_generic **known = get_guc_variables();
#endif

	for (int i = 0; i < count; i++)
	{
		const char *value = GetConfigOption(known[i]->name, false, false);
		SavedSetting *saved;

		if (known[i]->context != PGC_USERSET || (known[i]->flags & GUC_CUSTOM_PLACEHOLDER) ||
			value == NULL)
			continue;
		saved = palloc(sizeof(SavedSetting));
		*saved = (SavedSetting){.setting = known[i], .value = pstrdup(value)};
		all = lappend(all, saved);
	}
	return all;
}

/*
 * Workers are superusers, and a database's owner need not be: nothing that the
 * owner can do with ALTER DATABASE ... SET may steer them.
 */
static void
undo_database_settings(List *before)
{
	ListCell *cell;

	foreach(cell, before)
	{
		const SavedSetting *saved = lfirst(cell);

		if (saved->setting->source == PGC_S_DATABASE)
			SetConfigOption(saved->setting->name, saved->value, PGC_SUSET, PGC_S_OVERRIDE);
	}
}

void
database_connect(const char *name)
{
	List *before = save_user_settings();

	BackgroundWorkerInitializeConnection(name, NULL, 0);
	undo_database_settings(before);
}

/* The role needs LOGIN and CONNECT, as a client does. */
void
database_connect_as(Oid database, Oid role)
{
	List *before = save_user_settings();

	BackgroundWorkerInitializeConnectionByOid(database, role, 0);
	undo_database_settings(before);
}

/* With NULL, the server's own synchronous_commit holds. */
void
database_pin_settings(const char *synchronous_commit)
{
	for (size_t i = 0; i < lengthof(pinned_settings); i++)
		SetConfigOption(pinned_settings[i][0], pinned_settings[i][1], PGC_SUSET, PGC_S_OVERRIDE);
	if (synchronous_commit != NULL)
		SetConfigOption("synchronous_commit", synchronous_commit, PGC_SUSET, PGC_S_OVERRIDE);
}

/*
 * Is someone dropping, renaming or copying our database?  They lock it, then
 * give other sessions five seconds to leave.
 */
bool
database_is_claimed(void)
{
	LOCKTAG tag;

	SET_LOCKTAG_OBJECT(tag, InvalidOid, DatabaseRelationId, MyDatabaseId, 0);
	return LockAcquire(&tag, RowExclusiveLock, false, true) == LOCKACQUIRE_NOT_AVAIL;
}

Installation
database_find_installation(void)
{
	Relation extensions = table_open(ExtensionRelationId, AccessShareLock);
	Installation found = {0};
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple tuple;

	ScanKeyInit(&key, Anum_pg_extension_extname, BTEqualStrategyNumber, F_NAMEEQ,
				CStringGetDatum("crabtel"));
	scan = systable_beginscan(extensions, ExtensionNameIndexId, true, NULL, 1, &key);
	tuple = systable_getnext(scan);
	if (HeapTupleIsValid(tuple))
	{
		bool is_null;
		Datum version = heap_getattr(tuple, Anum_pg_extension_extversion,
									 RelationGetDescr(extensions), &is_null);

		found.id = ((Form_pg_extension) GETSTRUCT(tuple))->oid;
		found.matches_library = strcmp(TextDatumGetCString(version), CRABTEL_VERSION) == 0;
		found.is_subscriber = is_subscriber();
	}
	systable_endscan(scan);
	table_close(extensions, AccessShareLock);
	return found;
}
