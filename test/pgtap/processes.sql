\ir setup.psql

INSERT INTO crabtel.leases (id, workspace_id) VALUES ('box', 'a');
INSERT INTO crabtel.sandboxes (workspace_id, id, pid) VALUES ('a', 'vm', 7), ('a', 'plain', NULL);
UPDATE crabtel.sandboxes SET pid_state = 'running', pid_identity = 'boot/1' WHERE id = 'vm';
SELECT crabtel.grant_workspace('b', 'test_writer') \gset

SET ROLE test_writer;
SELECT throws_ok(statement, '42501', NULL, 'a writer cannot: ' || statement)
FROM unnest(ARRAY[
	'SELECT crabtel.process_metrics(1)',
	$$INSERT INTO crabtel.sandboxes (workspace_id, id, pid) VALUES ('a', 'new', 1)$$,
	$$UPDATE crabtel.sandboxes SET pid = 1 WHERE id = 'plain'$$,
	$$UPDATE crabtel.sandboxes SET via_lease = 'box' WHERE id = 'plain'$$,
	$$UPDATE crabtel.sandboxes SET pid = NULL WHERE id = 'vm'$$,
	$$UPDATE crabtel.sandboxes SET pid_state = NULL WHERE id = 'vm'$$,
	$$UPDATE crabtel.sandboxes SET pid_identity = NULL WHERE id = 'vm'$$,
	$$UPDATE crabtel.sandboxes SET id = 'other' WHERE id = 'vm'$$,
	$$UPDATE crabtel.sandboxes SET workspace_id = 'b' WHERE id = 'vm'$$
]) AS statement;
SELECT lives_ok($$UPDATE crabtel.sandboxes SET labels = '{"team": "ci"}'$$, 'a writer can label it');

UPDATE crabtel.sandboxes SET pid_state = 'running', pid_identity = 'boot/2' WHERE id = 'plain';
SELECT is(num_nonnulls(pid_state, pid_identity), 0, 'there is no state without a pid')
FROM crabtel.sandboxes WHERE id = 'plain';

SELECT crabtel.record_sample('box', '{"cpuCount": 4, "memoryTotalBytes": 1024}') AS sized,
	crabtel.record_sample('box', '{"cpuCount": 9, "capturedAt": "2020-01-01T00:00:00Z"}') AS late,
	crabtel.record_sample('box', '{"load1": 1}') AS silent \gset
SELECT is(vcpus || ' ' || memory_bytes, '4 1024', 'the newest pushed size is that of the sandbox')
FROM crabtel.sandboxes WHERE id = 'box';

SET ROLE test_admin;
UPDATE crabtel.sandboxes SET pid = 7 WHERE id = 'vm';
SELECT is(pid_identity, 'boot/1', 'the same pid keeps its pin') FROM crabtel.sandboxes WHERE id = 'vm';
UPDATE crabtel.sandboxes SET via_lease = 'box' WHERE id = 'vm';
SELECT ok(pid_state = 'waiting' AND pid_identity IS NULL, 'another machine starts over')
FROM crabtel.sandboxes WHERE id = 'vm';

SELECT ok(
	pid = pg_backend_pid() AND uptime_seconds >= 0 AND host_cpu_percent >= 0
		AND host_rss_bytes BETWEEN 1e6 AND host_vsz_bytes AND threads = 1,
	'an admin sees a process'
) FROM crabtel.process_metrics(pg_backend_pid());
SELECT throws_ok(format('SELECT crabtel.process_metrics(%s)', pid), 'P0002',
	format('process %s is not running on the database host', pid))
FROM unnest(ARRAY[2147483647, 0, -1]) AS pid;

RESET ROLE;
RESET ROLE;
INSERT INTO crabtel.sandboxes (workspace_id, id, pid) VALUES ('a', 'live', pg_backend_pid()), ('a', 'reused', pg_backend_pid());
UPDATE crabtel.sandboxes SET pid_set_at = now() - interval '1 day' WHERE id = 'reused';
INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct, mem_bytes)
VALUES (now(), 'a', 'pushed', 12.5, 1000), (now() - interval '3 min', 'a', 'quiet', 12.5, 1000);

SET ROLE test_reader;
SELECT ok(pid = pg_backend_pid() AND host_rss_bytes > 0 AND threads = 1, 'a reader sees the process of its sandbox')
FROM crabtel.sandbox_process('a', 'live');
SELECT results_eq(
	$$SELECT id, host_cpu_percent, host_rss_bytes, threads
	FROM unnest('{reused,pushed,quiet,unknown}'::text[]) AS id, crabtel.sandbox_process('a', id)$$,
	$$VALUES ('reused', NULL::float8, NULL::bigint, NULL::bigint), ('pushed', 12.5, 1000, NULL), ('quiet', NULL, NULL, NULL)$$,
	'but not a later one with its pid; and without a process, only a recent sample');
SELECT throws_ok($$SELECT crabtel.sandbox_process('b', 'live')$$, '42501', NULL, 'and nothing of another workspace');

RESET ROLE;
SELECT * FROM finish();
ROLLBACK;
