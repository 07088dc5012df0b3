/*
 * retired.c
 *	  The functions that only the SQL of version 1.0 names.
 *
 * That SQL must go on loading, for the update and for its dumps.
 */
#include "postgres.h"

#include "fmgr.h"

static Datum
ask_for_update(void)
{
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("usage cannot be reported until crabtel has been updated in this database"),
			errhint("Run ALTER EXTENSION crabtel UPDATE."));
}

PG_FUNCTION_INFO_V1(crabtel_usage_by_bucket);
Datum
crabtel_usage_by_bucket(PG_FUNCTION_ARGS)
{
	return ask_for_update();
}

PG_FUNCTION_INFO_V1(crabtel_usage_by_sandbox);
Datum
crabtel_usage_by_sandbox(PG_FUNCTION_ARGS)
{
	return ask_for_update();
}
