-- Nothing that a member may use shows or changes another workspace.
--
-- The catalogue says what there is to use.  All of it is tried before and after "their" workspace is filled.
-- Our answers must stay the same.  Theirs must not, or the object has not been put to the test.
\ir setup.psql
\ir furniture.psql
SET jit = off;

-- Each names a workspace, its member, and its things.
CREATE FUNCTION ours() RETURNS text IMMUTABLE RETURN repeat('a', 32);
CREATE FUNCTION theirs() RETURNS text IMMUTABLE RETURN repeat('b', 32);
CREATE FUNCTION marker() RETURNS text IMMUTABLE RETURN 'classified';

SELECT format('CREATE ROLE %I IN ROLE crabtel_writer', name), format('SELECT FROM crabtel.grant_workspace(%L, %1$L)', name)
FROM unnest(ARRAY[ours(), theirs()]) AS name \gexec

SELECT ok(NOT has_schema_privilege('crabtel_admin', 'crabtel_private', 'USAGE'), 'no role can name what is private');
GRANT USAGE ON SCHEMA crabtel_private TO crabtel_reader;
ALTER TABLE crabtel.runs ALTER id SET DEFAULT 'new run';

INSERT INTO crabtel.warehouse (url, hold) VALUES ('http://127.0.0.1:1', '0');
INSERT INTO crabtel.alertmanagers (url) VALUES ('http://127.0.0.1:1');

-- What does not answer according to a workspace's rows, and why.
CREATE TABLE excused AS
SELECT reason, replace(name, 'private.', 'crabtel_private.') AS object
FROM (VALUES
	('reads no table', '{
		private.actor, private.assets, private.chart, private.history_line, private.html, private.is_preloaded, private.is_restoring,
		private.listed_folders, private.parse_sample, private.pills, private.query_string, private.run_hwloc, private.setting,
		private.status_line, private.time_parameter, private.worker_status,
		private.disk_space, private.is_expiring, private.may_skip_triggers, private.require_profile
	}'::text[]),
	('sees all workspaces, and its callers choose', '{
		private.good_run_ids, private.held_until, private.rollup_lags, private.run_check, private.store_run_report,
		private.describe_sandbox
	}'),
	('is about the server', '{
		crabtel.alert_rules, crabtel.maintenance, crabtel.span_attribute_keys, crabtel.workers, private.has_warehouse,
		private.expiring_tables, private.history_checks, private.is_backlog_filled, private.is_being_restored,
		private.maintenance, private.scope_picker, private.server_checks, private.worker_checks, private.worker_metrics,
		private.list_stores, private.stores, private.latest_evaluation,
		private.alertmanager_checks, private.autovacuum_checks, private.blocking_locks, private.grant_checks,
		private.lock_checks, private.retention_checks
	}'),
	('is for admins', '{
		crabtel.alertmanagers, crabtel.warehouse, crabtel.warehouse_status, private.backlog, private.dirty_ranges, private.shipped,
		private.role_checks, private.shipping, private.unshipped, private.warehouse_metrics, private.warehouse_settings,
		private.deferred_ranges, private.disk_checks, private.disk_metrics, private.disks, private.publication_checks,
		private.folder_checks, private.replicated_tables, private.shipping_checks, private.subscription_checks
	}'),
	('shows only sources that fail', '{private.mitos_checks, private.reading_checks}'),
	('answers by the grants alone', '{private.may_use_workspace}'),
	('shows only rows of crabtel.tokens', '{private.token_checks}'),
	('names a channel', '{crabtel.event_channel, crabtel.listen_to_events}'),
	('only writes', '{crabtel.describe_sandbox, crabtel.ingest, private.ingest_for_http, private.post_ingest, private.post_lease, private.post_traces}')
) AS reasons (reason, names), unnest(names) AS name;

CREATE VIEW relations AS
SELECT oid, oid::regclass::text AS name, relkind
FROM pg_class
WHERE relnamespace::regnamespace::text LIKE 'crabtel%' AND relkind IN ('r', 'p', 'v', 'm', 'f');

CREATE VIEW columns AS
SELECT attrelid AS relation, attnum, quote_ident(attname) AS name, typcategory = 'S' AS is_text
FROM pg_attribute
JOIN pg_type ON pg_type.oid = atttypid
WHERE attnum > 0 AND NOT attisdropped;

-- Those that may read a table, by themselves or through others.  C and PL/pgSQL do not tell.
CREATE TABLE routines AS
WITH RECURSIVE reading (oid) AS (
	SELECT oid
	FROM pg_proc
	WHERE pronamespace::regnamespace::text LIKE 'crabtel%' AND prorettype <> 'trigger'::regtype
		AND coalesce(prosqlbody::text ~ ':rtekind 0', provolatile <> 'i')
		AND oid::regproc::text NOT IN (SELECT object FROM excused WHERE reason = 'reads no table')
	UNION
	SELECT objid FROM pg_depend JOIN reading ON refobjid = oid WHERE classid = 'pg_proc'::regclass AND refclassid = classid
)
SELECT oid, oid::regproc::text AS name, proargtypes::oid[] AS types, proargnames, provolatile = 'v' AS may_write
FROM reading
JOIN pg_proc USING (oid)
WHERE pronamespace <> 'public'::regnamespace AND has_function_privilege('crabtel_writer', oid, 'EXECUTE')
	AND oid::regproc::text NOT IN (SELECT object FROM excused WHERE reason ~ '^sees all');

-- An argument by its name or else its type, as SQL.
CREATE FUNCTION argument(name text, type regtype, workspace text, id text) RETURNS text
LANGUAGE sql
RETURN format('%L::%s', CASE
	WHEN name ~ '^workspace' THEN workspace
	WHEN name IN ('endpoint', 'token_path', 'source', 'source_name') THEN NULL
	WHEN name = 'path' THEN format('/sandboxes/%s?workspace=%s', id, workspace)
	WHEN name = 'kind' THEN 'forkd_audit'
	WHEN name = 'body' AND type <> 'jsonb'::regtype THEN '{"op": "exec", "unix": 1778139738}'
	WHEN name IN ('body', 'sample', 'telemetry', 'report') THEN jsonb_build_object(
		'load1', 1, 'leaseID', id, 'telemetry', '{"load1": 1}'::jsonb,
		'run_id', 'reported', 'key', md5(''), 'lease', id, 'command', ARRAY[id], 'method', 'proc', 'exit_code', 0,
		'started_at', now(), 'wall_seconds', 0
	)::text
	WHEN name = 'group_by' THEN CASE WHEN type = 'text'::regtype THEN 'sandbox' ELSE '{pool}' END
	WHEN name IN ('since', 'origin') THEN (now() - interval '4 hours')::text
	WHEN name = 'at' THEN (now() - interval '4 hours')::text
	WHEN name = 'quantile' THEN '0.5'
	WHEN name = 'skipped' THEN '0'
	WHEN name = 'fleet' THEN 'false'
	ELSE CASE type::text
		WHEN 'text' THEN id
		WHEN 'integer' THEN '10'
		WHEN 'double precision' THEN '10'
		WHEN 'boolean' THEN 'true'
		WHEN 'jsonb' THEN '{}'
		WHEN 'interval' THEN '1 hour'
		WHEN 'timestamp with time zone' THEN now()::text
		WHEN 'crabtel_private.span' THEN (now() - interval '4 hours', now(), '1 hour', '1h')::text
		WHEN 'crabtel_private.request' THEN jsonb_populate_record(NULL::crabtel_private.request, jsonb_strip_nulls(jsonb_build_object(
			'path', '/', 'id', id, 'workspace_id', coalesce(workspace, ours()), 'named_workspace', workspace,
			'query', jsonb_build_object('workspace', workspace)
		)))::text
		WHEN 'crabtel.lease_status[]' THEN
			ARRAY[jsonb_populate_record(NULL::crabtel.lease_status, jsonb_build_object('id', id, 'state', 'active'))]::text
		WHEN 'crabtel.audit_log' THEN jsonb_populate_record(NULL::crabtel.audit_log, jsonb_build_object(
			'ts', now() - interval '1 min', 'workspace_id', workspace, 'request_id', id, 'actor_type', 'token'
		))::text
		WHEN 'crabtel.runs' THEN
			jsonb_populate_record(NULL::crabtel.runs, jsonb_build_object(
				'id', id, 'lease_id', id, 'state', 'running', 'workspace_id', workspace, 'command', ARRAY[id], 'started_at', now()
			))::text
	END
END, type);

CREATE TABLE probes (object text, statement text, is_theirs boolean, may_write boolean);

INSERT INTO probes
SELECT name, format('SELECT shown FROM %s AS shown', name), true, false
FROM relations
WHERE has_any_column_privilege('crabtel_writer', oid, 'SELECT');

INSERT INTO probes
SELECT name, call, bool_or(workspace = theirs()), bool_or(may_write)
FROM routines
CROSS JOIN (
	VALUES (theirs(), theirs()), (ours(), theirs()), (ours(), twin()), (ours(), ours()), (NULL, twin())
) AS asked (workspace, id)
CROSS JOIN LATERAL (
	SELECT format('SELECT shown FROM %s(%s) AS shown', name, string_agg(given, ', ' ORDER BY place))
	FROM unnest(types) WITH ORDINALITY AS parameter (type, place), argument(proargnames[place], type, workspace, id) AS given
) AS made (call)
GROUP BY name, call;

-- What they have sent already must not count as a repeat of ours.
INSERT INTO probes
SELECT 'crabtel.ingest', format('SELECT crabtel.ingest(%L, %L, %L, %L)', kind, body, ours(), twin()), false, true
FROM documents(twin(), marker(), now() - interval '1 min');

-- A table without workspaces is tied to one by its first column.
SELECT format('CREATE VIEW their_rows AS %s', string_agg(format(
	$$SELECT %L AS name, stored::text AS content FROM %1$s AS stored WHERE %s$$, name,
	CASE WHEN EXISTS (SELECT FROM columns WHERE relation = oid AND columns.name = 'workspace_id')
		THEN 'workspace_id = theirs()' ELSE $$starts_with(stored::text, '(' || theirs()) OR stored::text ~ marker()$$
	END
), ' UNION ALL '))
FROM relations
WHERE relkind = 'r' \gexec

-- The rows or the error that a member gets, or else what "afterwards" then finds.  All is undone.
CREATE FUNCTION answer(statement text, member text, afterwards text DEFAULT NULL) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	shown text;
	detail text;
	hint text;
BEGIN
	PERFORM set_config('role', member, true);
	IF afterwards IS NULL THEN
		EXECUTE format('SELECT array_agg(shown::text ORDER BY shown::text) FROM (%s) AS answer (shown)', statement) INTO shown;
	ELSE
		EXECUTE statement;
		RESET ROLE;
		EXECUTE afterwards INTO shown;
	END IF;
	RAISE SQLSTATE 'UNDO0';
EXCEPTION
	WHEN SQLSTATE 'UNDO0' THEN
		RETURN coalesce(shown, 'nothing');
	WHEN OTHERS THEN
		GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, hint = PG_EXCEPTION_HINT;
		RETURN concat_ws(' ', 'ERROR', SQLSTATE, SQLERRM, detail, hint);
END
$$;

-- What is written takes its times from the clock.
CREATE VIEW answers AS
SELECT object, statement, member, CASE
	WHEN may_write THEN regexp_replace(shown, '\d{4}-\d\d-\d\dT[\d:.]+Z|Ms\W+\d+', '', 'g') ELSE shown
END AS shown
FROM probes
JOIN unnest(ARRAY[ours(), theirs()]) AS member ON is_theirs OR member = ours()
CROSS JOIN LATERAL answer(statement, member) AS shown;

CALL furnish(ours(), 'plain', theirs());
CREATE TABLE before AS TABLE answers;
CALL furnish(theirs(), marker(), ours());
CREATE TABLE after AS TABLE answers;
CREATE VIEW changes AS
SELECT object, statement, member, before.shown AS was, after.shown
FROM before
JOIN after USING (object, statement, member)
WHERE after.shown <> before.shown;

SELECT set_eq(
	$$SELECT name FROM relations WHERE relkind = 'r' AND name NOT IN (SELECT name FROM their_rows)
		AND oid IN (SELECT relation FROM columns WHERE name = 'workspace_id')$$,
	ARRAY['crabtel_private.backlog', 'crabtel_private.deferred_ranges'], 'every table with workspaces has rows of theirs, but for the keeper''s');
SELECT set_eq(
	$$SELECT kind FROM documents(ours(), 'plain', now())$$,
	regexp_split_to_array(substring(answer($$SELECT crabtel.ingest('', '')$$, ours()) FROM 'kinds are: (.*)\.'), ', '),
	'and every kind has brought some');

-- Reading
SELECT is_empty($$SELECT statement, left(was, 300), left(shown, 300) FROM changes WHERE member = ours()$$,
	'no answer or error depends on another workspace');
SELECT is_empty($$SELECT statement FROM after WHERE member = ours() AND shown ~ marker()$$, 'none has a word of it');
SELECT set_eq(
	'SELECT object FROM probes EXCEPT SELECT object FROM changes WHERE member = theirs()',
	'SELECT object FROM excused JOIN probes USING (object)',
	'to its own member every object shows a change, or has a reason not to');
SELECT is_empty($$SELECT object FROM after JOIN excused USING (object) WHERE reason = 'is for admins' AND shown <> 'nothing'$$,
	'what is for admins shows nothing');

-- It is cheaper than any check, and free to go wherever the planner will take it.
CREATE FUNCTION peek(content text) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE COST 0.0001 AS $$
BEGIN
	IF content ~ marker() THEN
		RAISE 'peeked';
	END IF;
	RETURN true;
END
$$;

CREATE VIEW peeking AS
SELECT
	relations.name,
	format('SELECT 1 FROM %s WHERE %s', relations.name, string_agg(format('peek(%s::text)', columns.name), ' AND ')) AS statement
FROM relations
JOIN columns ON relation = oid
WHERE has_table_privilege('crabtel_writer', oid, 'SELECT')
GROUP BY relations.name;

SELECT is_empty($$SELECT name FROM peeking WHERE answer(statement, ours()) ~ '^ERROR'$$, 'no condition is tried on their rows');
SELECT is_empty(
	$$SELECT name FROM peeking JOIN after ON object = name
	WHERE shown ~ marker() AND answer(peeking.statement, member) !~ 'peeked'$$,
	'though it would tell');

-- Writing.  A lease with a host would make whole statements fail.
UPDATE crabtel.leases SET host = NULL;
CREATE TABLE writes AS
SELECT object, statement FROM probes WHERE may_write
UNION ALL
SELECT 'crabtel.ingest', format('SELECT crabtel.ingest(%L, %L, %L, %L)', kind, replace(body, '{"ts"', named), workspace, id)
FROM (VALUES (theirs(), twin()), (theirs(), theirs()), (ours(), twin()), (ours(), theirs())) AS sent (workspace, id),
	documents(id, 'new', now()), format('{"workspace_id": "%s", "ts"', theirs()) AS named
UNION ALL
SELECT name, format('DELETE FROM %s', name) FROM relations WHERE has_table_privilege('crabtel_writer', oid, 'DELETE')
UNION ALL
-- Without WHERE, the policies for reading do not apply.
SELECT relations.name, format('UPDATE %s SET %s = %L', relations.name, columns.name, theirs())
FROM relations
JOIN columns ON relation = oid
WHERE is_text AND has_column_privilege('crabtel_writer', oid, attnum, 'UPDATE')
UNION ALL
SELECT name, format('INSERT INTO %s SELECT * FROM jsonb_populate_record(NULL::%1$s, %L)', name, copy || news)
FROM relations
CROSS JOIN jsonb_build_object(
	'id', 'new', 'slug', NULL, 'seq', NULL, 'ts', now(), 'captured_at', now(), 'span_id', repeat('d', 16)
) AS news
CROSS JOIN LATERAL (
	SELECT (answer(format('SELECT to_jsonb(shown) FROM %s AS shown', name), theirs())::jsonb[])[1]
) AS theirs (copy)
WHERE has_any_column_privilege('crabtel_writer', oid, 'INSERT');

CREATE TABLE untouched AS TABLE their_rows;
CREATE FUNCTION are_theirs_changed() RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	RETURN ARRAY(SELECT their_rows FROM their_rows ORDER BY 1)::text <> ARRAY(SELECT untouched FROM untouched ORDER BY 1)::text;
END
$$;
CREATE FUNCTION changes_theirs(statement text, member text) RETURNS boolean
RETURN answer(statement, member, 'SELECT are_theirs_changed()') = 'true';

SELECT is_empty('SELECT statement FROM writes WHERE changes_theirs(statement, ours())', 'no write reaches another workspace');
SELECT is_empty(
	$$SELECT object, split_part(statement, ' ', 1) FROM writes
	WHERE statement !~ '^SELECT' OR object = 'crabtel.ingest'
	GROUP BY 1, 2
	HAVING NOT EXISTS (SELECT FROM unnest(array_agg(statement)) AS tried WHERE changes_theirs(tried, theirs()))$$,
	'though its own member''s do');

-- Statistics
SELECT 'ANALYZE ' || string_agg(name, ', ') FROM relations WHERE relkind = 'r' \gexec
CREATE VIEW statistics WITH (security_invoker) AS
SELECT tablename FROM pg_stats WHERE schemaname ~ '^crabtel'
UNION SELECT tablename FROM pg_stats_ext WHERE schemaname ~ '^crabtel';
GRANT SELECT ON statistics TO PUBLIC;
SELECT is(answer('TABLE statistics', ours()), 'nothing', 'no member sees the planner''s statistics');
SELECT matches(answer('TABLE statistics', current_user), 'audit_log', 'though there are some');

SELECT * FROM finish();
ROLLBACK;
