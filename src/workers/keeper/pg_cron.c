/*
 * pg_cron.c
 *	  Hands jobs to pg_cron, in whichever database that lives.
 *
 * All is done with the caller's own privileges, through pg_cron's functions.
 * Jobs travel as a JSON array of objects, with the keys of cron.job.
 */
#include "postgres.h"

#include "catalog/pg_authid.h"
#include "commands/dbcommands.h"
#include "commands/extension.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/guc.h"
#include "utils/syscache.h"

#include "pg/query.h"
#include "workers/runtime/errand.h"

#define GIVEN_JOBS "json_populate_recordset(NULL::cron.job, $1::json) AS given"
#define KNOWN_JOBS "cron.job WHERE jobname IN (SELECT jobname FROM " GIVEN_JOBS ")"

#define SCHEDULE_IN_DATABASE "cron.schedule_in_database(text, text, text, text, text, boolean)"

PGDLLEXPORT void crabtel_schedule_main(Datum argument);
PGDLLEXPORT void crabtel_unschedule_main(Datum argument);

/* Unlike SQL, this may read pg_cron's settings whoever the user is. */
static const char *
setting_value(const char *name)
{
	return GetConfigOption(name, false, false);
}

static const char *
role_name(void)
{
	return GetUserNameFromId(GetUserId(), false);
}

static bool
holds(KeptQuery *query, const char *argument)
{
	Row row;

	query_run(query, text_argument(argument));
	row = query_row(0);
	return row_bool(&row, "holds");
}

static void
deny(const char *privilege)
{
	ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
			errmsg("permission denied to use pg_cron"),
			errhint("Have a superuser run this in database \"%s\": GRANT %s TO %s;",
					setting_value("cron.database_name"), privilege, quote_identifier(role_name())));
}

/* Without the extension, a schema named "cron" could be anyone's. */
static void
check_installation(void)
{
	static KeptQuery may_use = {.sql = "SELECT has_schema_privilege($1, 'USAGE') AS holds"};

	if (!OidIsValid(get_extension_oid("pg_cron", true)))
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("extension pg_cron does not exist in database \"%s\"",
					   setting_value("cron.database_name")),
				errhint("Have a superuser run CREATE EXTENSION pg_cron there."));
	if (!holds(&may_use, "cron"))
		deny("USAGE ON SCHEMA cron");
}

static const char *
list_jobs(const char *jobs)
{
	static KeptQuery query = {
		.sql = "SELECT coalesce(json_agg(job), '[]')::text AS jobs FROM " KNOWN_JOBS};
	Row row;

	query_run(&query, text_argument(jobs));
	row = query_row(0);
	return row_text(&row, "jobs");
}

/* A job keeps the host and port that it was made with, even when it is scheduled again. */
static void
remove_misdirected(const char *jobs)
{
	static KeptQuery query = {.sql = "SELECT cron.unschedule(jobid) FROM " KNOWN_JOBS
									 " AND username = current_user"
									 " AND (nodename, nodeport::text) <> ($2, $3)"};

	query_run(&query, text_argument(jobs), text_argument(setting_value("cron.host")),
			  text_argument(setting_value("port")));
}

/* cron.schedule() needs no grant, but only serves pg_cron's own database. */
static const char *
schedule_here(const char *jobs)
{
	static KeptQuery query = {
		.sql = "SELECT cron.schedule(jobname::text, schedule, command) FROM " GIVEN_JOBS};

	check_installation();
	remove_misdirected(jobs);
	query_run(&query, text_argument(jobs));
	return list_jobs(jobs);
}

static const char *
schedule_elsewhere(const char *jobs)
{
	static KeptQuery may_call = {.sql = "SELECT has_function_privilege($1, 'EXECUTE') AS holds"};
	static KeptQuery query = {
		.sql = "SELECT cron.schedule_in_database(jobname::text, schedule, command, database) "
			   "FROM " GIVEN_JOBS};

	check_installation();
	if (!holds(&may_call, SCHEDULE_IN_DATABASE))
		deny("EXECUTE ON FUNCTION cron.schedule_in_database");
	remove_misdirected(jobs);
	query_run(&query, text_argument(jobs));
	return list_jobs(jobs);
}

static const char *
unschedule(const char *jobs)
{
	static KeptQuery query = {.sql = "SELECT cron.unschedule(jobid) FROM " KNOWN_JOBS};
	const char *removed;

	check_installation();
	removed = list_jobs(jobs);
	query_run(&query, text_argument(jobs));
	return removed;
}

void
crabtel_schedule_main(Datum argument)
{
	errand_main(argument, schedule_elsewhere);
}

void
crabtel_unschedule_main(Datum argument)
{
	errand_main(argument, unschedule);
}

/* Until pg_cron is loaded, anyone can SET a placeholder with the name of its setting. */
static Oid
find_cron_database(void)
{
	const char *name = GetConfigOption("cron.database_name", true, false);
	Oid database;

	if (name == NULL || (GetConfigOptionFlags("cron.database_name", true) & GUC_CUSTOM_PLACEHOLDER))
		ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
				errmsg("pg_cron is not in shared_preload_libraries"),
				errhint("Without pg_cron, the keeper already runs rollup() and expire().  "
						"To use pg_cron, add it to the setting and restart the server."));

	database = get_database_oid(name, true);
	if (!OidIsValid(database))
		ereport(ERROR, errcode(ERRCODE_UNDEFINED_DATABASE),
				errmsg("pg_cron's database \"%s\" does not exist", name),
				errhint("Create it, or change cron.database_name and restart the server."));
	return database;
}

static void
check_login(void)
{
	HeapTuple tuple = SearchSysCache1(AUTHOID, ObjectIdGetDatum(GetUserId()));
	bool can_log_in;

	if (!HeapTupleIsValid(tuple))
		elog(ERROR, "cache lookup failed for role %u", GetUserId());
	can_log_in = ((Form_pg_authid) GETSTRUCT(tuple))->rolcanlogin;
	ReleaseSysCache(tuple);

	if (!can_log_in)
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("role \"%s\" cannot log in", role_name()),
				errdetail("pg_cron runs a job as the role that scheduled it."),
				errhint("Use a role that has LOGIN and is a member of crabtel_admin."));
}

static text *
run_in(Oid database, ErrandWork work_here, const char *errand, const char *jobs)
{
	MemoryContext caller = CurrentMemoryContext;
	char *answer;

	if (database != MyDatabaseId)
		return cstring_to_text(errand_run(errand, database, jobs));

	SPI_connect();
	answer = MemoryContextStrdup(caller, work_here(jobs));
	SPI_finish();
	return cstring_to_text(answer);
}

/* pg_cron takes any job, and a login that fails shows only when the job is due. */
static void
advise_on_login(void)
{
	if (strcmp(setting_value("cron.use_background_workers"), "on") == 0)
		return;
	ereport(NOTICE, errmsg("the jobs run only if pg_cron can log in as role \"%s\"", role_name()),
			errdetail("It connects to cron.host, where pg_hba.conf may ask for a password."),
			errhint("If cron.job_run_details says \"connection failed\", turn "
					"cron.use_background_workers on and restart the server.  "
					"Meanwhile the keeper does the work."));
}

/* SQL: add or change jobs, and return them as pg_cron has them. */
PG_FUNCTION_INFO_V1(crabtel_cron_schedule);
Datum
crabtel_cron_schedule(PG_FUNCTION_ARGS)
{
	Oid database = find_cron_database();
	text *jobs;

	PreventCommandIfReadOnly("schedule_jobs()");
	check_login();
	jobs = run_in(database, schedule_here, "schedule", text_to_cstring(PG_GETARG_TEXT_PP(0)));
	advise_on_login();
	PG_RETURN_TEXT_P(jobs);
}

/* SQL: remove jobs, and return those that there were. */
PG_FUNCTION_INFO_V1(crabtel_cron_unschedule);
Datum
crabtel_cron_unschedule(PG_FUNCTION_ARGS)
{
	Oid database = find_cron_database();

	PreventCommandIfReadOnly("unschedule_jobs()");
	PG_RETURN_TEXT_P(
		run_in(database, unschedule, "unschedule", text_to_cstring(PG_GETARG_TEXT_PP(0))));
}
