-- Hands rollup() and expire() to pg_cron.

-- The columns of cron.job that matter here.
CREATE TYPE crabtel_private.cron_job AS (
	jobid bigint, jobname text, schedule text, command text, database text, username text, active boolean
);

CREATE FUNCTION crabtel_private.cron_schedule(jobs json) RETURNS json
LANGUAGE c STRICT SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'crabtel_cron_schedule';

CREATE FUNCTION crabtel_private.cron_unschedule(jobs json) RETURNS json
LANGUAGE c STRICT SET search_path = pg_catalog, pg_temp AS 'MODULE_PATHNAME', 'crabtel_cron_unschedule';

-- pg_cron cuts a job's name at 63 bytes, and its database may have another encoding.
CREATE FUNCTION crabtel_private.cron_jobs(rollup_schedule text, expire_schedule text) RETURNS json
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT json_agg(json_build_object(
		'jobname', format(
			'crabtel %s in %s', task, CASE WHEN database ~ '^[ -~]{1,45}$' THEN database ELSE md5(database) END
		),
		'schedule', schedule,
		'command', format('CALL crabtel.%s()', task),
		'database', database
	))
	FROM (VALUES ('rollup', rollup_schedule), ('expire', expire_schedule)) AS tasks (task, schedule),
		CAST(current_database() AS text) AS database;
END;

CREATE FUNCTION crabtel.schedule_jobs(
	rollup_schedule text DEFAULT '* * * * *', expire_schedule text DEFAULT '* * * * *'
) RETURNS TABLE (jobid bigint, jobname text, schedule text, command text, username text, active boolean)
LANGUAGE sql
BEGIN ATOMIC
	SELECT jobid, jobname, schedule, command, username, active
	FROM json_populate_recordset(
		NULL::crabtel_private.cron_job,
		crabtel_private.cron_schedule(crabtel_private.cron_jobs(rollup_schedule, expire_schedule))
	)
	ORDER BY jobid;
END;
COMMENT ON FUNCTION crabtel.schedule_jobs IS 'Have pg_cron run rollup() and expire(), as the current role';

CREATE FUNCTION crabtel.unschedule_jobs()
RETURNS TABLE (jobid bigint, jobname text, schedule text, command text, username text, active boolean)
LANGUAGE sql
BEGIN ATOMIC
	SELECT jobid, jobname, schedule, command, username, active
	FROM json_populate_recordset(
		NULL::crabtel_private.cron_job, crabtel_private.cron_unschedule(crabtel_private.cron_jobs(NULL, NULL))
	)
	ORDER BY jobid;
END;
COMMENT ON FUNCTION crabtel.unschedule_jobs IS 'Take rollup() and expire() back from pg_cron; returns the jobs removed';

GRANT EXECUTE ON FUNCTION
	crabtel.schedule_jobs, crabtel.unschedule_jobs,
	crabtel_private.cron_jobs, crabtel_private.cron_schedule, crabtel_private.cron_unschedule
TO crabtel_admin;
