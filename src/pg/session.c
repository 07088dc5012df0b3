/*
 * session.c
 *	  When a session is let past the guards and the audit.
 *
 * That is during a restore, in replication, and while expire() deletes.  Any user
 * can SET what marks the first, and can be allowed to SET what marks the second.
 * So no answer here may rest on a setting alone.
 */
#include "postgres.h"

#include "miscadmin.h"
#include "replication/logicalworker.h"
#include "utils/guc_tables.h"
#include "utils/rls.h"

#include "pg/session.h"

static bool is_expiring;

/* The current user is the owner in much of crabtel's code, whoever has called it. */
static bool
caller_is_superuser(void)
{
	return superuser_arg(GetOuterUserId()) && superuser();
}

static const struct config_generic *
built_in_setting(const char *name)
{
#if PG_VERSION_NUM >= 160000
	return find_option(name, false, false, ERROR);
#else
	struct config_generic **known = get_guc_variables();

	for (int i = 0; i < GetNumConfigOptions(); i++)
	{
		if (strcmp(known[i]->name, name) == 0)
			return known[i];
	}
	elog(ERROR, "the server has no setting \"%s\"", name);
#endif
}

/* A database's owner can choose the defaults of a superuser's session. */
static bool
restore_settings_are_from_set(void)
{
	static const struct config_generic *security;
	static const struct config_generic *bodies;

	if (bodies == NULL)
	{
		security = built_in_setting("row_security");
		bodies = built_in_setting("check_function_bodies");
	}
	return security->source == PGC_S_SESSION && bodies->source == PGC_S_SESSION;
}

/* Only a superuser can restore the extension, and every dump begins by turning these two off. */
bool
session_is_restoring(void)
{
	return !row_security && !check_function_bodies && caller_is_superuser() &&
		   restore_settings_are_from_set();
}

PG_FUNCTION_INFO_V1(crabtel_is_restoring);
Datum
crabtel_is_restoring(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(session_is_restoring());
}

/* SQL: whether the session may write while session_replication_role keeps triggers from firing. */
PG_FUNCTION_INFO_V1(crabtel_may_skip_triggers);
Datum
crabtel_may_skip_triggers(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(IsLogicalWorker() || caller_is_superuser());
}

/* Run a query of expire().  It may delete from the logs, and is not audited. */
void
session_run_expiring(KeptQuery *query, const Argument *arguments, int count)
{
	PG_TRY();
	{
		is_expiring = true;
		query_run_with(query, arguments, count);
	}
	PG_FINALLY();
	{
		is_expiring = false;
	}
	PG_END_TRY();
}

PG_FUNCTION_INFO_V1(crabtel_is_expiring);
Datum
crabtel_is_expiring(PG_FUNCTION_ARGS)
{
	PG_RETURN_BOOL(is_expiring);
}
