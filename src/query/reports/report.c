/*
 * report.c
 *	  The way into every report: who may ask, and with what arguments.
 *
 * Planning a report under row-level security takes longer than running it.  So
 * the workspace is checked once, here, and the work is done by a private function
 * of the same name, as the owner and with kept plans.
 */
#include "postgres.h"

#include "catalog/pg_proc.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/timestamp.h"

#include "formats/text/time_range.h"
#include "formats/text/timestamp.h"
#include "pg/access.h"
#include "pg/query.h"
#include "query/reports/report.h"

/* Check the arguments by their names, and the user's workspace.  Returns their types. */
Oid *
check_report_call(FunctionCallInfo fcinfo)
{
	HeapTuple function = SearchSysCacheCopy1(PROCOID, ObjectIdGetDatum(fcinfo->flinfo->fn_oid));
	TimestampTz since = DT_NOBEGIN;
	Oid *types;
	char **names;
	char *modes;

	get_func_arg_info(function, &types, &names, &modes);
	for (int i = 0; i < PG_NARGS(); i++)
	{
		if (PG_ARGISNULL(i))
			ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
					errmsg("%s must not be NULL", names[i]));
		if (strcmp(names[i], "since") == 0)
			since = PG_GETARG_TIMESTAMPTZ(i);
		if (strcmp(names[i], "until") == 0 && PG_GETARG_TIMESTAMPTZ(i) < since)
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("until is before since"));
		if (strcmp(names[i], "origin") == 0 && !timestamp_is_writable(PG_GETARG_TIMESTAMPTZ(i)))
			ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
					errmsg("origin must be a time between the years 1 and 9999"));
		if (strcmp(names[i], "step") == 0)
			interval_microseconds(PG_GETARG_INTERVAL_P(i), "step");
	}
	check_workspace(GetUserId(), text_to_cstring(PG_GETARG_TEXT_PP(0)));
	return types;
}

static char *
private_call(FunctionCallInfo fcinfo)
{
	StringInfoData sql;

	initStringInfo(&sql);
	appendStringInfo(&sql, "SELECT * FROM crabtel_private.%s(",
					 quote_identifier(get_func_name(fcinfo->flinfo->fn_oid)));
	for (int i = 0; i < PG_NARGS(); i++)
		appendStringInfo(&sql, "$%d%c", i + 1, i + 1 < PG_NARGS() ? ',' : ')');
	return sql.data;
}

static void
check_result_column(int column, Oid declared)
{
	if (SPI_gettypeid(SPI_tuptable->tupdesc, column + 1) != declared)
		elog(ERROR, "the report is declared with other columns");
}

static Datum
return_rows(const ReturnSetInfo *result)
{
	for (int i = 0; i < result->setDesc->natts; i++)
		check_result_column(i, TupleDescAttr(result->setDesc, i)->atttypid);
	for (uint64 i = 0; i < SPI_processed; i++)
		tuplestore_puttuple(result->setResult, SPI_tuptable->vals[i]);
	return 0;
}

static Datum
return_text(FunctionCallInfo fcinfo)
{
	Row row = query_row(0);

	check_result_column(0, TEXTOID);
	fcinfo->isnull = row.nulls[0];
	return fcinfo->isnull ? 0 : SPI_datumTransfer(row.values[0], false, -1);
}

/* SQL: any report, of rows or of one text.  Its first argument is the workspace. */
PG_FUNCTION_INFO_V1(crabtel_report);
Datum
crabtel_report(PG_FUNCTION_ARGS)
{
	Oid *types = check_report_call(fcinfo);
	Datum values[FUNC_MAX_ARGS];
	Caller caller;
	Datum result;

	for (int i = 0; i < PG_NARGS(); i++)
		values[i] = PG_GETARG_DATUM(i);
	if (fcinfo->flinfo->fn_retset)
		InitMaterializedSRF(fcinfo, 0);

	/* Read-only, so that all of it sees one snapshot, whatever rollup() moves meanwhile. */
	caller = begin_as_owner();
	if (SPI_execute_with_args(private_call(fcinfo), PG_NARGS(), types, values, NULL, true, 0) !=
		SPI_OK_SELECT)
		elog(ERROR, "could not run the report");

	result = fcinfo->flinfo->fn_retset ? return_rows((ReturnSetInfo *) fcinfo->resultinfo)
									   : return_text(fcinfo);
	end_as_owner(caller);
	return result;
}
