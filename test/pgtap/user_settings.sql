-- No setting that a user can make turns off a guard or the audit, or changes what is stored.
\ir setup.psql
\ir furniture.psql
SET client_min_messages = warning;
SET jit = off;

CREATE VIEW relations AS
SELECT oid, relkind FROM pg_class WHERE relnamespace::regnamespace::text LIKE 'crabtel%';
CREATE VIEW routines AS
SELECT * FROM pg_proc WHERE pronamespace::regnamespace::text LIKE 'crabtel%' AND prokind <> 'a';

-- All the SQL that crabtel has, but for doctor()'s checks, whose job it is to report on settings.
CREATE TABLE code (object, text) AS
SELECT tgrelid::regclass || ' ' || tgname, pg_get_triggerdef(oid) FROM pg_trigger WHERE tgrelid IN (SELECT oid FROM relations)
UNION ALL
SELECT tablename || ' ' || policyname, concat(qual, with_check) FROM pg_policies WHERE schemaname LIKE 'crabtel%'
UNION ALL
SELECT adrelid::regclass::text, pg_get_expr(adbin, adrelid) FROM pg_attrdef WHERE adrelid IN (SELECT oid FROM relations)
UNION ALL
SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE connamespace::regnamespace::text LIKE 'crabtel%'
UNION ALL
SELECT oid::regclass::text, pg_get_viewdef(oid) FROM relations WHERE relkind = 'v' AND oid::regclass::text NOT LIKE '%\_checks'
UNION ALL
SELECT proname, pg_get_functiondef(oid) FROM routines WHERE probin IS NULL;

-- A name that is not a constant comes out as NULL.
CREATE VIEW settings_read AS
SELECT object, CASE WHEN call[1] ~ '^crabtel' THEN 'crabtel.' ELSE '' END || call[2] AS name
FROM code, regexp_matches(text, $$(current_setting|crabtel_private\.setting|\mpg_settings|\mSHOW )\(?(?:'([\w.]+)'(?:::text)?[,)])?$$, 'g') AS call;

SELECT set_eq(
	$$SELECT name FROM settings_read LEFT JOIN pg_settings USING (name) WHERE context IS NULL OR context IN ('user', 'superuser', 'backend')$$,
	ARRAY['transaction_isolation', 'crabtel.stale_after'], 'of the settings that a session can make, SQL reads only these');
SELECT is_empty(
	$$SELECT object FROM settings_read JOIN routines ON proname = object
	WHERE name = 'crabtel.stale_after' AND (provolatile = 'v' OR prosecdef)$$,
	'and a user''s own threshold only in what is shown');
SELECT set_eq($$SELECT name FROM pg_settings WHERE name LIKE 'crabtel.%' AND context <> 'sighup'$$,
	'{crabtel.stale_after,crabtel.pill_percent,crabtel.pill_load}'::text[], 'a user can make only crabtel''s settings for display');
SELECT is_empty($$SELECT proname FROM routines, unnest(proconfig) AS setting WHERE setting LIKE 'crabtel%'$$,
	'no function marks its work with a setting');
SELECT is_empty(
	$$SELECT proname FROM routines
	WHERE probin IS NULL AND (prosecdef OR prorettype = 'trigger'::regtype) AND (proconfig @> ARRAY[
		'search_path=pg_catalog, pg_temp', 'standard_conforming_strings=on', 'extra_float_digits=1', 'TimeZone=UTC'
	]) IS NOT TRUE$$,
	'triggers, and what runs as the owner, have settings of their own');

-- What holds set-up is what an admin may change and a writer may not, and the leases.
CREATE TABLE set_up AS
SELECT oid::regclass AS name
FROM relations
WHERE relkind = 'r' AND (oid = 'crabtel.leases'::regclass OR (
	has_any_column_privilege('crabtel_admin', oid, 'INSERT, UPDATE') AND NOT has_any_column_privilege('crabtel_writer', oid, 'INSERT, UPDATE')
));
SELECT cmp_ok(count(*), '>=', 9::bigint, 'the tables of the set-up are found') FROM set_up;
SELECT is_empty(
	$$SELECT name FROM set_up WHERE 2 <> (
		SELECT count(*) FROM pg_trigger
		WHERE tgrelid = name AND tgfoid = 'crabtel_private.audit_change'::regproc AND tgenabled <> 'D' AND tgattr = ''
			AND pg_get_triggerdef(oid) ~ 'AFTER (INSERT OR DELETE OR UPDATE|TRUNCATE) ON'
	)$$,
	'each of them is audited');

-- A statement's audit records, or its error code.  All is undone.
CREATE FUNCTION audited(member text, statement text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	began CONSTANT timestamptz := (SELECT max(stored_at) FROM crabtel.audit_log);
	records text;
BEGIN
	PERFORM set_config('role', member, true);
	EXECUTE statement;
	RESET ROLE;
	SELECT string_agg(concat_ws(' ', action, detail), '; ' ORDER BY stored_at) INTO records
	FROM crabtel.audit_log
	WHERE stored_at > began;
	RAISE SQLSTATE 'UNDO0';
EXCEPTION
	WHEN SQLSTATE 'UNDO0' THEN RETURN records;
	WHEN OTHERS THEN RETURN SQLSTATE;
END
$$;

INSERT INTO crabtel.sources (name, kind, location) VALUES ('log', 'forkd_audit', '/log');
INSERT INTO crabtel.leases (id, workspace_id, host) VALUES ('box', 'a', '127.0.0.1');

-- Row-level security refuses a statement that begins with row_security off, but not one that turns it off.
\set as_restore 'set_config(''row_security'', ''off'', true) || set_config(''check_function_bodies'', ''off'', true) > '''''
\set as_replica 'set_config(''session_replication_role'', ''replica'', true) > '''''

SELECT alike(audited('test_admin', 'SET crabtel_private.expiring = on; DELETE FROM crabtel.sources'), 'source.delete %',
	'an admin cannot pass for expire()');
SELECT alike(audited('test_admin', 'DELETE FROM crabtel.sources WHERE ' || :'as_restore'), 'source.delete %', 'nor for a restore');
SELECT alike(
	audited('test_writer', $$SET row_security = off; SET check_function_bodies = off;
		SELECT crabtel.ingest('crabbox', '{"leases": [{"id": "box", "state": "released"}]}', 'a')$$),
	'lease.update %', 'nor can a writer, through code that runs as the owner');
SELECT is(audited('test_writer', $$INSERT INTO crabtel.runs (lease_id, workspace_id) SELECT 'none', 'a' WHERE $$ || :'as_restore'),
	'42501', 'nor get past the check of a reference');
SELECT is(audited('none', 'SET row_security = off; SET check_function_bodies = off; DELETE FROM crabtel.sources'), NULL,
	'a superuser can restore');
SELECT is(audited('none', 'SET crabtel_private.expiring = on; DELETE FROM crabtel_private.audit_log'), '42501',
	'but not delete from a log by a setting');

INSERT INTO crabtel.leases (id, state, ended_at) VALUES ('old', 'released', now() - interval '1 year');
CREATE TRIGGER fail BEFORE DELETE ON crabtel.leases EXECUTE FUNCTION crabtel_private.refuse('failed');
SELECT throws_ok('CALL crabtel.expire()', 'failed', 'an error within expire()');
SELECT alike(audited('test_admin', 'DELETE FROM crabtel.sources'), 'source.delete %', 'leaves the audit on');
DROP TRIGGER fail ON crabtel.leases;
SELECT is(audited('test_admin', 'CALL crabtel.expire()'), NULL, 'what expire() removes is not audited');

GRANT SET ON PARAMETER session_replication_role TO crabtel_writer;
SELECT is(audited(member, statement), '42501', 'as a replica, no ' || statement)
FROM (VALUES
	('test_admin', 'SET session_replication_role = replica; DELETE FROM crabtel.sources'),
	('test_writer', $$UPDATE crabtel.leases SET host = '127.0.0.2' WHERE $$ || :'as_replica'
		|| $$ RETURNING set_config('session_replication_role', 'origin', true)$$),
	('test_writer', $$INSERT INTO crabtel.lease_samples (lease_id, load1) VALUES ('box', 1) RETURNING $$ || :'as_replica')
) AS attempts (member, statement);
SELECT is_empty(
	$$SELECT tgrelid::regclass FROM pg_trigger JOIN relations ON relations.oid = tgrelid AND relkind = 'r'
	GROUP BY 1 HAVING bool_or(tgenabled = 'O') AND count(*) FILTER (WHERE tgenabled = 'R' AND tgname LIKE 'keep\_%') <> 2$$,
	'every table with triggers is guarded so');

-- Values
CREATE PROCEDURE make_odd_settings() LANGUAGE sql AS $$
	SELECT set_config(name, value, true)
	FROM (VALUES
		('array_nulls', 'off'), ('bytea_output', 'escape'), ('DateStyle', 'SQL, DMY'), ('extra_float_digits', '-15'),
		('IntervalStyle', 'sql_standard'), ('quote_all_identifiers', 'on'), ('standard_conforming_strings', 'off'),
		('TimeZone', 'Asia/Kolkata'), ('transform_null_equals', 'on')
	) AS odd (name, value)
$$;

SELECT is(audited('test_admin', 'CALL make_odd_settings(); ' || statement), expected, 'odd settings do not change: ' || expected)
FROM (VALUES
	($$UPDATE crabtel.alert_rules SET threshold = 0.051 WHERE name = 'ForkLatencyHigh'$$, 'alert_rule.update threshold=0.051'),
	($$UPDATE crabtel.sources SET poll_interval = '1 day'$$, 'source.update poll_interval=1 day'),
	($$UPDATE crabtel.leases SET expires_at = '2030-01-02Z' WHERE id = 'box'$$, 'lease.update expires_at=2030-01-02T00:00:00+00:00')
) AS changes (statement, expected);

-- A row without what comes from the clock or by chance.  Packed bytes have times in them too.
CREATE FUNCTION repeatable(stored jsonb) RETURNS text
RETURN (
	SELECT jsonb_object_agg(key, value)
	FROM jsonb_each_text(stored)
	WHERE CASE
		WHEN value ~ '^\d{4}-\d\d-\d\dT' THEN value::timestamptz NOT BETWEEN now() - interval '1 s' AND now() + interval '1 hour'
		ELSE value !~ '^(job_|\\x)'
	END
);

-- All rows of all tables, after input of every kind.  All is undone.
CREATE FUNCTION stored_after(preparation text) RETURNS SETOF text
LANGUAGE plpgsql AS $$
DECLARE
	stored text[];
	more text[];
	name regclass;
	input record;
	inputs CONSTANT refcursor := 'inputs';
BEGIN
	OPEN inputs FOR SELECT * FROM documents(repeat('a', 32), 'word', now() - interval '1 min');
	FETCH inputs INTO input;
	EXECUTE preparation;
	SET LOCAL ROLE test_writer;
	WHILE input.kind IS NOT NULL LOOP
		PERFORM crabtel.ingest(input.kind, input.body, 'a');
		FETCH inputs INTO input;
	END LOOP;
	PERFORM crabtel.ingest('crabbox', '{"leases": [{"id": "listed", "createdAt": "2026-01-02T03:04:05"}]}', 'a');
	PERFORM crabtel.record_sample('box', '{"load1": 1.23456, "capturedAt": "2026-01-02T03:04:05"}');
	INSERT INTO crabtel.runs (id, lease_id) VALUES ('run', 'box');
	PERFORM crabtel.record_run_sample('run', '{"load1": 1.23456, "capturedAt": "2026-01-02T03:04:05"}');
	RESET ROLE;
	RESET ALL;

	FOR name IN SELECT oid FROM relations WHERE relkind = 'r' LOOP
		EXECUTE format('SELECT array_agg(%L || repeatable(to_jsonb(stored))) FROM %1$s AS stored', name) INTO more;
		stored := stored || more;
	END LOOP;
	RAISE SQLSTATE 'UNDO0';
EXCEPTION WHEN SQLSTATE 'UNDO0' THEN
	RETURN QUERY SELECT unnest(stored);
END
$$;

-- The odd settings go first, so that they are in force when a function is first compiled.
CREATE TABLE odd AS SELECT stored_after('CALL make_odd_settings()');
SELECT bag_eq('TABLE odd', $$SELECT stored_after('SELECT')$$, 'nor what any kind of input stores');

SELECT * FROM finish();
ROLLBACK;
