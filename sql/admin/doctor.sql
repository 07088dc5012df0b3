-- What is wrong with the set-up, and how to mend it.  A check is ok when it has no hint.
--
-- A check is a view in crabtel_private with the columns (item, detail, hint), whose name ends in _checks.
-- A lock or an error costs all the rows of a view, so each reads as few tables as it can.

CREATE FUNCTION crabtel_private.listed_folders(setting text)
RETURNS TABLE (folder text, problem text)
LANGUAGE c STRICT ROWS 2 AS 'MODULE_PATHNAME', 'crabtel_listed_folders';

CREATE VIEW crabtel_private.server_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'preload',
	CASE WHEN is_preloaded
		THEN 'crabtel is in shared_preload_libraries'
		ELSE 'crabtel is not in shared_preload_libraries, so its workers do not run'
	END,
	CASE WHEN NOT is_preloaded THEN 'Add crabtel to shared_preload_libraries and restart the server.' END
FROM crabtel_private.is_preloaded()
UNION ALL
SELECT
	'database',
	format('the workers use database "%s"', worker_database),
	CASE WHEN worker_database <> current_database() THEN
		format('Set crabtel.database to %L and reload, for them to work here.', current_database())
	END
FROM crabtel_private.setting('database') AS worker_database;

CREATE VIEW crabtel_private.worker_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	name || ' worker',
	format('crabtel %s: %s', name, CASE
		WHEN pg_is_in_recovery() THEN 'starts when this standby is promoted'
		WHEN state = 'subscriber' THEN 'starts when the subscription is dropped'
		WHEN is_stuck THEN 'silent for ' || crabtel.format_duration(clock_timestamp() - heartbeat_at)
		WHEN state = 'not started' AND crabtel_private.is_preloaded() THEN
			'not started; max_worker_processes is ' || current_setting('max_worker_processes')
		ELSE coalesce(last_error, state)
	END),
	CASE
		WHEN NOT crabtel_private.is_preloaded() THEN 'Preload the library.'
		WHEN pg_is_in_recovery() OR state = 'subscriber' THEN NULL
		WHEN is_stuck THEN 'See what it waits for in pg_stat_activity.'
		WHEN state = 'not started' THEN 'Raise max_worker_processes and restart the server.'
		WHEN state IN ('no database', 'no extension') THEN
			'Create the extension in the database that crabtel.database names.'
		WHEN state = 'wrong version' THEN
			'Restart the server if the files were upgraded, then run ALTER EXTENSION crabtel UPDATE.'
		WHEN state <> 'running' OR last_error IS NOT NULL THEN 'If this lasts, see the server log.'
	END
FROM crabtel.workers
CROSS JOIN LATERAL (SELECT heartbeat_at < clock_timestamp() - interval '30 s') AS age (is_stuck)
-- The keeper starts the portal, and says itself why it does not.
WHERE name <> 'portal'
	OR NOT EXISTS (SELECT FROM crabtel.workers WHERE name = 'keeper' AND state IN ('wrong version', 'subscriber'));

CREATE VIEW crabtel_private.folder_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	setting,
	folder || coalesce(': ' || problem, ''),
	CASE WHEN problem IS NOT NULL THEN
		'Create the folder, and let the account that runs PostgreSQL enter it.'
	END
FROM unnest(ARRAY['crabtel.secret_dirs', 'crabtel.log_dirs']) AS setting
CROSS JOIN LATERAL crabtel_private.listed_folders(setting)
WHERE crabtel_private.is_admin();

CREATE VIEW crabtel_private.key_folder_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'crabtel.secret_dirs',
	'no folder is listed, so no key can be read',
	CASE WHEN EXISTS (SELECT FROM crabtel.lease_status WHERE sampled) THEN
		'Set crabtel.secret_dirs to the folder with the SSH keys, and reload.'
	END
WHERE crabtel_private.setting('secret_dirs') = '';

CREATE VIEW crabtel_private.grant_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'workspaces',
	format('role %I has no workspace, so it sees nothing', current_user),
	format('Have an admin run crabtel.grant_workspace(%L, %L).', 'default', quote_ident(current_user))
WHERE NOT crabtel_private.is_admin() AND NOT EXISTS (TABLE crabtel_private.my_workspaces);

CREATE VIEW crabtel_private.autovacuum_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'autovacuum',
	'autovacuum is off, so the rings grow on disk without end',
	'Turn autovacuum on.'
WHERE NOT current_setting('autovacuum')::boolean;

CREATE VIEW crabtel_private.sampling_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'leases',
	format('%s to sample over SSH, %s failing', count(*), count(last_error)),
	CASE WHEN count(last_error) > 0 THEN 'See last_error in crabtel.lease_status.' END
FROM crabtel.lease_status
WHERE sampled
UNION ALL (
	SELECT 'lease ' || coalesce(slug, id), last_error, 'Mend the cause; sampling resumes unaided.'
	FROM crabtel.lease_status
	WHERE last_error IS NOT NULL
	ORDER BY failing_since, id
	LIMIT 10
);

CREATE VIEW crabtel_private.reading_checks (item, detail, hint) WITH (security_invoker) AS
(
	SELECT 'source ' || name, last_error, 'Mend the cause; reading resumes unaided.'
	FROM crabtel.source_status
	WHERE state IN ('waiting', 'retrying', 'blocked')
	ORDER BY name
	LIMIT 10
)
UNION ALL
SELECT 'source ' || name, 'it has no allowed_networks, so no host that it lists is contacted', 'Add them to its options.'
FROM crabtel.sources
WHERE kind IN ('crabbox', 'mitos') AND options ?| '{ssh_key_path,sandbox_token_path}'
	AND coalesce(options -> 'allowed_networks', '[]') = '[]';

CREATE VIEW crabtel_private.shipping_checks (item, detail, hint) WITH (security_invoker) AS
SELECT DISTINCT 'warehouse', last_error, 'Mend the cause; shipping resumes unaided.'
FROM crabtel.warehouse_status
WHERE state = 'retrying'
UNION ALL
SELECT
	'warehouse',
	'the backfill, and with it retention, waits for ' || coalesce(
		(SELECT 'the transaction of process ' || min(pid) FROM pg_stat_activity WHERE backend_xid = awaited_xid),
		(SELECT format('the prepared transaction %L', gid) FROM pg_prepared_xacts WHERE transaction = awaited_xid),
		'transaction ' || awaited_xid::text
	),
	'End it, or let it finish.'
FROM crabtel.warehouse, crabtel_private.shipping
WHERE awaited_xid IS NOT NULL;

CREATE VIEW crabtel_private.alertmanager_checks (item, detail, hint) WITH (security_invoker) AS
SELECT 'alertmanager', last_error, 'Mend the cause; posting resumes unaided.'
FROM crabtel.alertmanagers
WHERE last_error IS NOT NULL;

CREATE VIEW crabtel_private.history_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	task,
	CASE
		WHEN damaged_hours > 0 THEN format('%s() met damaged blocks, and left them as they are', task)
		ELSE format('%s() last ran %s ago', task, crabtel.format_duration(clock_timestamp() - last_run_at))
	END,
	CASE
		WHEN damaged_hours > 0 THEN format('CALL crabtel.%s() names them in its warnings.', task)
		WHEN last_run_at < now() - interval '25 hours' THEN
			'See to the keeper and crabtel.maintenance_interval, or call crabtel.schedule_jobs().'
	END
FROM crabtel.maintenance
WHERE last_run_at IS NOT NULL;

CREATE VIEW crabtel_private.retention_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'retention',
	format('%s will not expire: no default is set, as after the restore of a dump that had none', string_agg(DISTINCT name, ', ')),
	'Set each with crabtel.set_retention().'
FROM crabtel_private.expiring_tables
WHERE name NOT IN (SELECT name FROM crabtel.retention WHERE workspace_id IS NULL)
HAVING count(*) > 0;

-- The rows of a check as the caller sees them, or else one row that says what was in the way.
CREATE FUNCTION crabtel_private.run_check(check_view regclass) RETURNS TABLE (item text, detail text, hint text)
LANGUAGE c STRICT ROWS 2 SET lock_timeout = '100 ms' SET search_path = pg_catalog, pg_temp
AS 'MODULE_PATHNAME', 'crabtel_run_check';

-- It names no check and no table, since it would then wait for their locks before it began.
CREATE FUNCTION crabtel.doctor() RETURNS TABLE (item text, ok boolean, detail text, hint text)
LANGUAGE sql SET jit = off
BEGIN ATOMIC
	SELECT item, hint IS NULL, detail, hint
	FROM (
		SELECT oid, relname, array_position(
			'{server,worker,folder,key_folder,grant,autovacuum,sampling,reading,shipping,alertmanager,history,retention}'::text[],
			substring(relname FROM '(.*)_checks')
		) AS place
		FROM pg_class
		WHERE relnamespace = 'crabtel_private'::regnamespace AND relkind = 'v' AND relname ~ '_checks$'
			AND has_table_privilege(oid, 'SELECT')
		OFFSET 0
	) AS checks
	CROSS JOIN LATERAL crabtel_private.run_check(checks.oid) WITH ORDINALITY AS found
	ORDER BY place NULLS LAST, relname, ordinality;
END;
COMMENT ON FUNCTION crabtel.doctor IS 'What is wrong with the set-up, and how to mend it';

GRANT SELECT ON
	crabtel_private.server_checks, crabtel_private.worker_checks, crabtel_private.folder_checks,
	crabtel_private.key_folder_checks, crabtel_private.grant_checks, crabtel_private.autovacuum_checks,
	crabtel_private.sampling_checks, crabtel_private.reading_checks, crabtel_private.shipping_checks,
	crabtel_private.alertmanager_checks, crabtel_private.history_checks, crabtel_private.retention_checks
TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.doctor, crabtel_private.listed_folders, crabtel_private.run_check TO crabtel_reader;
