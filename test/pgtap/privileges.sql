-- What each role may do.  workspaces.sql shows that no object tells of another workspace.
\ir setup.psql

INSERT INTO crabtel.leases (id, slug, workspace_id, host) VALUES
	('mine', NULL, 'a', NULL), ('mine-ssh', NULL, 'a', '127.0.0.1'), ('hidden', 'hidden-slug', 'hidden', '127.0.0.1');
INSERT INTO crabtel.runs (id, lease_id) VALUES ('my-run', 'mine'), ('hidden-run', 'hidden');
INSERT INTO crabtel.run_samples (run_id, load1) SELECT id, 1 FROM crabtel.runs;
SELECT crabtel.grant_workspace('hidden', 'test_stranger') \gset

INSERT INTO crabtel.sandbox_metrics SELECT now(), workspace, 'twin', 1 FROM unnest('{a,hidden}'::text[]) AS workspace;

CREATE VIEW ours AS
SELECT oid, relkind, relrowsecurity, reloptions, relnamespace = 'crabtel'::regnamespace AS is_public
FROM pg_class
WHERE relnamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace) AND relkind IN ('r', 'p', 'v', 'f');
CREATE VIEW our_routines AS
SELECT * FROM pg_proc WHERE pronamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace);

SELECT is_empty($$SELECT oid::regclass FROM ours WHERE has_table_privilege('public', oid, 'SELECT,INSERT,UPDATE,DELETE')
	UNION ALL SELECT oid FROM our_routines WHERE has_function_privilege('public', oid, 'EXECUTE')$$,
	'PUBLIC gets nothing');
SELECT is_empty($$SELECT oid::regclass FROM ours
	WHERE has_table_privilege('crabtel_admin', oid, 'SELECT') AND NOT relrowsecurity
		AND oid <> ALL ('{crabtel.sandbox_metrics,crabtel.metric_samples}'::regclass[]) -- which check for themselves
		AND reloptions IS DISTINCT FROM '{security_invoker=true}'$$,
	'every readable table has row-level security, and every readable view applies it');
SELECT is_empty($$SELECT oid::regprocedure FROM our_routines
	WHERE probin IS NULL AND prosqlbody IS NULL AND prokind <> 'a'
		AND NOT coalesce('search_path=pg_catalog, pg_temp' = ANY (proconfig), false)
		AND (prosecdef OR prorettype = 'trigger'::regtype OR has_function_privilege('crabtel_admin', oid, 'EXECUTE'))$$,
	'no function that users reach looks names up in their search_path');
SELECT is_empty($$SELECT oid::regclass::text FROM ours WHERE is_public AND obj_description(oid, 'pg_class') IS NULL
	UNION ALL SELECT proname FROM our_routines
	WHERE pronamespace = 'crabtel'::regnamespace AND obj_description(oid, 'pg_proc') IS NULL$$,
	'every public object has a comment');

SET ROLE test_reader;
SELECT throws_ok('SELECT crabtel.' || call, 'P0002', NULL, call || ' is as if it did not exist')
FROM unnest(ARRAY[
	$$lease_json('hidden')$$, $$status_line('hidden-slug')$$, $$pills('hidden')$$, $$run_history_of('hidden')$$,
	$$run_json('hidden-run')$$, $$history_line('hidden-run')$$
]) AS call;
SELECT throws_ok('SELECT crabtel.' || format(call, 'hidden'), '42501', NULL, call || ' is refused for another workspace')
FROM unnest(ARRAY[
	'overview(%L)', $$sandbox_series(%L, 'twin')$$, $$usage_report(%L, '-infinity')$$, 'boot_stats(%L)',
	$$timeline(%L, 'twin')$$, 'event_channel(%L)', 'listen_to_events(%L)'
]) AS call;
SELECT is_empty($$SELECT FROM crabtel.sandbox_metrics WHERE workspace_id = 'hidden'$$, 'its metrics cannot be asked for');
SELECT is(crabtel.history_line('my-run'), 'resources=load=1.00', 'a reader reads its own workspace');
SELECT is(count(*), 2::bigint, 'and sees its fleet') FROM crabtel.fleet;
SELECT throws_ok(statement, '42501', NULL, 'a reader cannot: ' || statement)
FROM unnest(ARRAY[
	$$SELECT crabtel.record_sample('mine', '{"load1": 1}')$$, $$SELECT crabtel.start_run('mine')$$,
	'DELETE FROM crabtel.leases', 'TABLE crabtel_private.lease_errors', 'TABLE crabtel_private.packed_metrics',
	'TABLE crabtel_private.channel_secret', $$SELECT crabtel_private.event_channel('hidden')$$,
	$$INSERT INTO crabtel.sandbox_metrics VALUES (now(), 'a', 'twin', 1)$$,
	$$INSERT INTO crabtel.boot_events (workspace_id, boot_ms) VALUES ('a', 1)$$
]) AS statement;

SET ROLE test_writer;
SELECT lives_ok(statement, 'a writer can: ' || statement)
FROM unnest(ARRAY[
	$$INSERT INTO crabtel.leases (id, workspace_id) VALUES ('new', 'a')$$,
	$$SELECT crabtel.record_sample('mine-ssh', '{"load1": 1}')$$,
	$$SELECT crabtel.record_run_sample('my-run', '{"load1": 1}')$$,
	$$SELECT crabtel.finish_run(crabtel.start_run('new'), 0, '{"end": {"load1": 1}, "samples": [{"load1": 1}]}')$$,
	$$UPDATE crabtel.leases SET state = 'released', labels = '{"team": "ci"}' WHERE id = 'mine-ssh'$$,
	$$DELETE FROM crabtel.leases WHERE id = 'new'$$
]) AS statement;
SELECT throws_ok(statement, '42501', NULL, 'a writer cannot: ' || statement)
FROM unnest(ARRAY[
	$$INSERT INTO crabtel.leases (id, workspace_id, host) VALUES ('x', 'a', '127.0.0.1')$$,
	$$UPDATE crabtel.leases SET ssh_key_path = '/key' WHERE id = 'mine'$$,
	$$UPDATE crabtel.leases SET ssh_host_key = 'ssh-rsa AAAA' WHERE id = 'mine-ssh'$$,
	$$UPDATE crabtel.leases SET state = 'active' WHERE id = 'mine-ssh'$$,
	$$UPDATE crabtel.leases SET slug = 'bastion' WHERE id = 'mine-ssh'$$,
	$$DELETE FROM crabtel.leases WHERE id = 'mine-ssh'$$,
	$$INSERT INTO crabtel.leases (id) VALUES ('x')$$,
	$$UPDATE crabtel.leases SET workspace_id = 'hidden' WHERE id = 'mine'$$,
	$$INSERT INTO crabtel.lease_samples (lease_id, load1) VALUES ('hidden', 1)$$,
	$$INSERT INTO crabtel.run_samples (run_id, load1) VALUES ('hidden-run', 1)$$,
	$$SELECT crabtel.grant_workspace('hidden', 'test_writer')$$,
	'TRUNCATE crabtel.lease_samples'
]) AS statement;
SELECT throws_ok($$INSERT INTO crabtel.runs (lease_id, workspace_id) VALUES ('hidden', 'a')$$, '23503', NULL,
	'a run cannot be attached to the lease of another workspace');

RESET ROLE;
CREATE SCHEMA lookalikes AUTHORIZATION test_writer;
SET ROLE test_writer;
CREATE TEMP TABLE leases AS SELECT 'mine' AS id, 'planted' AS slug, NULL::timestamptz AS ended_at;
CREATE TEMP TABLE my_workspaces AS SELECT 'hidden' AS workspace_id;
CREATE FUNCTION lookalikes.always(text, text) RETURNS boolean LANGUAGE sql RETURN true;
CREATE OPERATOR lookalikes.= (LEFTARG = text, RIGHTARG = text, FUNCTION = lookalikes.always);
CREATE FUNCTION lookalikes.pg_has_role(name, text) RETURNS boolean LANGUAGE sql RETURN true;
CREATE FUNCTION lookalikes.attempt(statement text) RETURNS void
LANGUAGE plpgsql SET search_path = pg_temp, lookalikes, pg_catalog AS 'BEGIN EXECUTE statement; END';
SELECT throws_ok($$SELECT lookalikes.attempt('SELECT crabtel.status_line(''planted'')')$$, 'P0002', NULL,
	'look-alikes do not steer a function');
SELECT throws_ok($$SELECT lookalikes.attempt('UPDATE crabtel.leases SET host = ''127.0.0.2'' ')$$, '42501', NULL,
	'nor make an admin');
SELECT lookalikes.attempt('CREATE TEMP TABLE seen AS TABLE crabtel.lease_status') \gset
SELECT set_eq('SELECT id FROM seen', ARRAY['mine', 'mine-ssh'], 'nor open a workspace');

SET ROLE test_admin;
SELECT is(count(*), 3::bigint, 'an admin sees all') FROM crabtel.lease_status;
SELECT lives_ok($$UPDATE crabtel.leases SET host = '127.0.0.1' WHERE id = 'mine'$$, 'and sets hosts');
SELECT throws_ok($$SET crabtel.secret_dirs = '/'$$, '55P02', NULL, 'but not the folders');
SELECT crabtel.revoke_workspace('a', 'test_reader') \gset

SET ROLE test_reader;
SELECT is_empty('TABLE crabtel.leases', 'a revoked workspace is gone at once');
SELECT is_empty('TABLE crabtel.sandbox_metrics', 'with its metrics');
SELECT is(ok, false, 'doctor() says why nothing shows') FROM crabtel.doctor() WHERE item = 'workspaces';

SET ROLE test_stranger;
SELECT throws_ok('TABLE crabtel.fleet', '42501', NULL, 'a workspace without a crabtel role gives nothing');

RESET ROLE;
SELECT * FROM finish();
ROLLBACK;
