\ir setup.psql
SET client_min_messages = warning;

CREATE FUNCTION take(kind text, body text, source text DEFAULT 'platform') RETURNS text LANGUAGE sql
RETURN (SELECT format('%s/%s', accepted, rejected) FROM crabtel.ingest(kind, body, 'a', source));

CREATE FUNCTION live_leases() RETURNS text LANGUAGE sql
RETURN (SELECT string_agg(id, ' ' ORDER BY id) FROM crabtel.leases WHERE ended_at IS NULL AND id NOT LIKE 'old%');

CREATE FUNCTION rows_written() RETURNS numeric LANGUAGE sql
RETURN (SELECT sum(n_tup_ins + n_tup_upd + n_tup_del) FROM pg_stat_xact_user_tables);

\set leases '{"leases": [{"id": "one", "slug": "crab", "state": "active", "host": "[::1]", "sshPort": "2222", "sshUser": "crab", "createdAt": "2026-05-07T07:00:00Z", "telemetryHistory": [{"capturedAt": "2026-05-07T07:40:00Z", "load1": 1}], "telemetry": {"capturedAt": "2026-05-07T07:41:00Z", "load1": 2}}, {"id": "two", "slug": "", "state": "provisioning", "host": "", "sshPort": "", "sshHostKey": ""}]}'
\set runs '{"runs": [{"id": "run_1", "leaseID": "one", "command": ["make", ""], "state": "failed", "exitCode": 2, "startedAt": "2026-05-07T07:40:00Z", "durationMs": 1500, "telemetry": {"samples": [{"capturedAt": "2026-05-07T07:40:01Z", "memoryUsedBytes": 7}]}}, {"id": "run_2", "leaseID": "", "state": "running", "startedAt": "2026-05-07T07:40:00Z"}]}'
\set panda '[{"id": "p1", "template": "base", "cpu": 2, "memory_mb": 512, "status": "running"}, {"id": "p2", "status": "hibernated", "metadata": {"forked_from": "p1"}}]'
\set mitos '{"items": [{"metadata": {"name": "fork"}, "spec": {"source": {"fromSandbox": {"name": "root"}}}, "status": {"phase": "Ready", "sandboxID": "m2"}}, {"metadata": {"name": "root"}, "status": {"phase": "Ready", "sandboxID": "m1"}}]}'

CREATE TABLE lists (kind, body) AS
VALUES ('crabbox', :'leases'), ('crabbox', :'runs'), ('pandastack', :'panda'), ('mitos', :'mitos');

SELECT is(take(kind, body, kind), '2/0', kind || ' takes its list') FROM lists;
SELECT is((SELECT (host, ssh_port, ssh_allowed_networks)::text FROM crabtel.leases WHERE id = 'one'), '(::1,2222,{})',
	'a host that an admin pipes in is not contacted');
SELECT is((SELECT array_agg(load1 ORDER BY captured_at) FROM crabtel.lease_samples), '{1,2}', 'a lease has its telemetry');
SELECT is((SELECT (command, exit_code, ended_at - started_at, peak_memory_used_bytes)::text FROM crabtel.runs WHERE id = 'run_1'),
	(ARRAY['make', ''], 2, interval '1.5 s', 7)::text, 'a run has its command, outcome and telemetry');
SELECT is((SELECT (vcpus, memory_bytes)::text FROM crabtel.sandboxes WHERE id = 'p1'), '(2,536870912)', 'a sandbox has its size');
SELECT is((SELECT array_agg(parent_id ORDER BY id) FROM crabtel.sandboxes WHERE id IN ('m2', 'p2')), '{m1,p1}',
	'a fork has its parent, even one that is listed after it');

SELECT rows_written() AS written \gset
SELECT count(take(kind, body, kind)) AS again FROM lists \gset
SELECT is(rows_written(), :written::numeric, 'lists that have not changed write nothing');

SELECT is(left(take('crabbox', body, source), 0) || live_leases(), 'one two', 'no lease is ended by ' || what)
FROM (VALUES
	('a cut-off list', '{"leases": [{"id": "two"}, {"id": "o', 'crabbox'),
	('an error', '{"error": "unauthorized"}', 'crabbox'),
	('an item without an id', '{"leases": [{"slug": "x"}]}', 'crabbox'),
	('a list whose item is rejected', '{"leases": [{"id": "one", "state": "odd"}, {"id": "two"}]}', 'crabbox'),
	('one lease', '{"lease": {"id": "two"}}', 'crabbox'),
	('an empty array, which may be of runs', '[]', 'crabbox'),
	('an array of runs', '[{"id": "run_2"}]', 'crabbox'),
	('a list that names no source', '{"leases": []}', NULL),
	('another source', '{"leases": []}', 'other'),
	('a capped list', (SELECT json_build_object('leases', json_agg('{"id": "old", "state": "released"}'::json))::text
		FROM generate_series(1, 500)), 'crabbox')
) AS doubt (what, body, source);

SELECT take(kind, body, kind) AS taken FROM (VALUES ('pandastack', '[{"id": "p1"},')) AS list (kind, body) \gset
SELECT take('mitos', '{"items": [], "metadata": {"continue": "more"}}', 'mitos') AS taken \gset
SELECT is_empty($$SELECT id FROM crabtel.sandboxes WHERE status = 'deleted' AND id <> 'old'$$, 'part of a list ends no sandbox');
SELECT take('pandastack', '[{"id": "p1"}]', 'pandastack') AS panda_taken, take('mitos', '{"items": []}', 'mitos') AS taken \gset
SELECT set_eq($$SELECT id FROM crabtel.sandboxes WHERE status = 'deleted' AND id <> 'old'$$, '{m1,m2,p2}'::text[], 'a whole one does');

SELECT take('crabbox', '{"leases": [{"id": "new", "slug": "crab", "host": "127.0.0.1", "createdAt": "2026-05-08T07:00:00Z"}]}', 'crabbox') AS taken \gset
SELECT is(live_leases(), 'new', 'a whole list ends what it lacks');
SELECT is(crabtel.lease_id('crab'), 'new', 'and a slug passes to the newer lease');

INSERT INTO crabtel.leases (id, workspace_id) VALUES ('foreign', 'b');
SET ROLE test_writer;
SELECT is(take('crabbox', '[{"id": "mine", "slug": "crab", "host": "127.0.0.2"}, {"id": "new", "host": "127.0.0.2"}, {"id": "one", "state": "active"}, {"id": "foreign", "state": "released"}]', NULL),
	'3/1', 'a writer cannot touch a lease of another workspace');
SELECT results_eq($$SELECT id, host, state FROM crabtel.leases WHERE id IN ('mine', 'new', 'one') ORDER BY id$$,
	$$VALUES ('mine', NULL, 'active'), ('new', '127.0.0.1', 'active'), ('one', '::1', 'released')$$,
	'nor set a host, nor activate a lease that has one');
SELECT is(crabtel.lease_id('crab'), 'new', 'nor take its slug');
RESET ROLE;

SELECT take('mitos', jsonb_agg(jsonb_build_object(
	'metadata', jsonb_build_object('name', name, 'namespace', 'ring'),
	'spec', format('{"source": {"fromSandbox": {"name": "%s"}}}', parent)::jsonb
))::text, NULL) AS taken
FROM unnest('{a,b,c,own}'::text[], '{b,a,b,own}'::text[]) AS fork (name, parent) \gset
SELECT results_eq($$SELECT name FROM crabtel.tree WHERE namespace = 'ring'$$, ARRAY['a', '`- b', '   `- c', 'own'],
	'tree shows each of a ring of forks once');

SELECT throws_ok(format($$INSERT INTO crabtel.sources (name, kind, location) VALUES ('s', 'pandastack', %L)$$, url), '23514', NULL, url || ' is refused')
FROM unnest('{ftp://127.0.0.1/,file:///list,tcp://127.0.0.1:1,http://me:secret@127.0.0.1,http://127.0.0.1/v1/sandboxes/p1}'::text[]) AS url;

SELECT * FROM finish();
ROLLBACK;
