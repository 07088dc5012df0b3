/*
 * access.c
 *	  Which role may use which workspace, and how code goes past row-level security.
 *
 * An admin may use every workspace, and any other role those that are granted to it
 * or to a role whose privileges it has.  SQL and row-level security ask here too.
 */
#include "postgres.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "catalog/namespace.h"
#include "catalog/pg_collation.h"
#include "catalog/pg_namespace.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "storage/lmgr.h"
#include "utils/acl.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/guc.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "base/id_table.h"
#include "base/versions.h"
#include "pg/access.h"
#include "pg/query.h"

bool
role_is_admin(Oid role)
{
	return has_privs_of_role(role, get_role_oid("crabtel_admin", false));
}

/* The workspaces that are granted to a role, as texts; only "wanted", unless that is NULL. */
static List *
granted_workspaces(Oid role, const char *wanted)
{
	Relation grants = table_open(public_table("workspace_grants"), AccessShareLock);
	List *workspaces = NIL;
	ScanKeyData key;
	SysScanDesc scan;
	HeapTuple tuple;

	if (wanted != NULL)
		ScanKeyEntryInitialize(&key, 0,
							   column_index(RelationGetDescr(grants), "workspace_id", TEXTOID) + 1,
							   BTEqualStrategyNumber, InvalidOid, DEFAULT_COLLATION_OID, F_TEXTEQ,
							   CStringGetTextDatum(wanted));
	scan = systable_beginscan(grants, primary_key_of(grants), true, GetActiveSnapshot(),
							  wanted != NULL, &key);
	while (HeapTupleIsValid(tuple = systable_getnext(scan)))
	{
		Row grant = row_from_tuple(tuple, RelationGetDescr(grants));
		bool is_null;

		if (has_privs_of_role(role,
							  DatumGetObjectId(row_value(&grant, "member", REGROLEOID, &is_null))))
			workspaces = lappend(workspaces, cstring_to_text(row_text(&grant, "workspace_id")));
	}
	systable_endscan(scan);
	table_close(grants, NoLock);
	return workspaces;
}

bool
role_may_use_workspace(Oid role, const char *workspace)
{
	return role_is_admin(role) || granted_workspaces(role, workspace) != NIL;
}

/* The role in the first argument, where NULL stands for the current one. */
static Oid
role_argument(FunctionCallInfo fcinfo)
{
	return PG_ARGISNULL(0) ? GetUserId() : PG_GETARG_OID(0);
}

PG_FUNCTION_INFO_V1(crabtel_may_use_workspace);
Datum
crabtel_may_use_workspace(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(
		!PG_ARGISNULL(1) &&
		role_may_use_workspace(role_argument(fcinfo), text_to_cstring(PG_GETARG_TEXT_PP(1))));
}

PG_FUNCTION_INFO_V1(crabtel_granted_workspaces);
Datum
crabtel_granted_workspaces(PG_FUNCTION_ARGS)
{
	const ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	const List *workspaces = granted_workspaces(role_argument(fcinfo), NULL);
	const ListCell *cell;

	InitMaterializedSRF(fcinfo, MAT_SRF_USE_EXPECTED_DESC);
	foreach(cell, workspaces)
		tuplestore_putvalues(result->setResult, result->setDesc,
							 &(Datum){PointerGetDatum(lfirst(cell))}, &(bool){false});
	return 0;
}

bool
role_may_write(Oid role)
{
	return has_privs_of_role(role, get_role_oid("crabtel_writer", false));
}

void
check_workspace(Oid role, const char *workspace)
{
	if (workspace[0] == '\0' || strlen(workspace) >= sizeof(Id))
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("a workspace id must have 1 to %zu bytes", sizeof(Id) - 1));
	if (!role_may_use_workspace(role, workspace))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("permission denied for workspace \"%s\"", workspace),
				errhint("An admin can give it with crabtel.grant_workspace()."));
}

/* The superuser who ran CREATE EXTENSION. */
static Oid
extension_owner(void)
{
	HeapTuple tuple = SearchSysCache1(NAMESPACENAME, CStringGetDatum("crabtel_private"));
	Oid owner;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "schema crabtel_private does not exist");
	owner = ((Form_pg_namespace) GETSTRUCT(tuple))->nspowner;
	ReleaseSysCache(tuple);
	return owner;
}

/* Become the owner, with SPI connected.  An error undoes all this, as it ends the transaction. */
Caller
begin_as_owner(void)
{
	static const char *const pinned[][2] = {
		{"search_path", "pg_catalog, pg_temp"},
		/* These change how text is read or written.  sql/core/finish.sql pins the same. */
		{"array_nulls", "on"},
		{"bytea_output", "hex"},
		{"DateStyle", "ISO, MDY"},
		{"extra_float_digits", "1"},
		{"IntervalStyle", "postgres"},
		{"quote_all_identifiers", "off"},
		{"standard_conforming_strings", "on"},
		{"TimeZone", "UTC"},
		/* A kept plan may date from when a table was small. */
		{"plan_cache_mode", "force_generic_plan"},
		{"enable_seqscan", "off"},
		{"jit", "off"},
	};
	Caller caller;

	GetUserIdAndSecContext(&caller.role, &caller.security_context);
	SetUserIdAndSecContext(extension_owner(), caller.security_context |
												  SECURITY_LOCAL_USERID_CHANGE |
												  SECURITY_RESTRICTED_OPERATION);
	caller.settings_level = NewGUCNestLevel();
	for (size_t i = 0; i < lengthof(pinned); i++)
		set_config_option(pinned[i][0], pinned[i][1], PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE,
						  true, 0, false);
	SPI_connect();
	return caller;
}

/* This frees what was allocated in SPI's memory context. */
void
end_as_owner(Caller caller)
{
	SPI_finish();
	AtEOXact_GUC(false, caller.settings_level);
	SetUserIdAndSecContext(caller.role, caller.security_context);
}

/* Find and lock a table, whether or not the user may name it. */
Oid
schema_table(const char *schema, const char *name, LOCKMODE lock)
{
	Oid table = get_relname_relid(name, get_namespace_oid(schema, false));

	if (!OidIsValid(table))
		elog(ERROR, "table %s.%s does not exist", schema, name);
	LockRelationOid(table, lock);
	return table;
}
