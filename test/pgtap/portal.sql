-- The pages, as portal() makes them without the listener.
\ir setup.psql
\ir gempba.psql

-- The first group of each match in a page.
CREATE FUNCTION parts(path text, pattern text) RETURNS text[] LANGUAGE sql
RETURN ARRAY(SELECT part[1] FROM regexp_matches(crabtel.portal(path), pattern, 'g') AS part);

CREATE FUNCTION pills_on(path text) RETURNS text[] LANGUAGE sql
RETURN parts(path, 'class="pill \w+">([^<]*)');

CREATE FUNCTION names_on(path text) RETURNS text[] LANGUAGE sql
RETURN parts(path, 'class="name"><a [^>]*>([^<]*)');

CREATE FUNCTION tiles_on(path text) RETURNS jsonb LANGUAGE sql
RETURN (
	SELECT jsonb_object_agg(part[1], part[2])
	FROM regexp_matches(crabtel.portal(path), 'class="tile"><dt>([^<]*)</dt><dd>([^<]*)', 'g') AS part
);

-- Everything that a workspace can hold, all called "name".
CREATE PROCEDURE furnish(workspace text, name text) LANGUAGE sql AS $$
	INSERT INTO crabtel.leases (id, workspace_id, labels) VALUES (name, workspace, jsonb_build_object(name, name));
	INSERT INTO crabtel.lease_samples (lease_id, load1) VALUES (name, 1);
	INSERT INTO crabtel.runs (id, lease_id) VALUES (name, name);
	UPDATE crabtel.sandboxes SET template = name, vcpus = 1 WHERE id = name;
	INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct)
	VALUES (now() - interval '2 min', workspace, name, 1), (now() - interval '1 min', workspace, name, 1);
	INSERT INTO crabtel.boot_events (ts, workspace_id, template, boot_ms) VALUES (now() - interval '1 min', workspace, name, 1);
	INSERT INTO crabtel.audit_log (ts, workspace_id, action) VALUES (now(), workspace, name);
	INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES (name, 'forkd_audit', '/' || name, workspace);
	SELECT crabtel.ingest('prometheus', format(
		E'mitos_pool_ready_snapshots{pool="%s"} 0 %s\n', name, extract(epoch FROM now())::bigint * 1000 - 60000
	), workspace);
	SELECT crabtel.evaluate_alerts();
	SELECT load(workspace, broadcast(1, ARRAY[frame(0, 1, 1)]));
$$;

CREATE VIEW sections (path) AS
SELECT unnest('{
	/portal,/portal/runs,/portal/jobs,/portal/sources,/sandboxes,/observability,/usage,/usage.csv,/stats,/audit,
	/portal/nodes,/portal/alerts
}'::text[]);
GRANT SELECT ON sections TO PUBLIC;

-- Workspaces
CALL furnish('a', 'ours');
CALL furnish('b', 'theirs');
SELECT job_in('b') AS their_job \gset

SET ROLE test_admin;
SELECT matches(crabtel.portal(path || '?workspace=b'), 'theirs|>Creates<|' || :'their_job', path || ' shows b to an admin')
FROM sections;

SET ROLE test_reader;
SELECT matches(crabtel.portal(path), '[>"=]ours|>Creates<|' || job_in('a'), path || ' shows a to its reader') FROM sections;
SELECT doesnt_match(crabtel.portal(path), 'theirs|' || :'their_job', path || ' shows nothing of b') FROM sections;

RESET ROLE;
CREATE FUNCTION page_or_refusal(path text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
	RETURN crabtel.portal(path);
EXCEPTION WHEN insufficient_privilege THEN
	RETURN 'refused';
END
$$;
SET ROLE test_reader;
SELECT doesnt_match(
	page_or_refusal(path || '?workspace=b'), 'theirs|>Creates<|' || :'their_job', path || ' does not when asked'
)
FROM sections;
SELECT throws_ok(format('SELECT crabtel.portal(%L)', path), 'P0002', NULL, path || ' is not found')
FROM unnest(ARRAY[
	'/portal/leases/theirs', '/portal/runs/theirs', '/sandboxes/theirs', '/sandboxes/theirs?workspace=b',
	'/portal/jobs/' || :'their_job', '/nowhere'
]) AS path;

SET ROLE test_stranger;
SELECT throws_ok($$SELECT crabtel.portal('/portal')$$, '42501', NULL, 'a stranger gets no page');
RESET ROLE;

-- Leases and runs
INSERT INTO crabtel.leases (id, slug, workspace_id, host)
SELECT 'box-' || name, name, 'a', 'localhost' FROM unnest('{calm,failing,hot,silent,stale}'::text[]) AS name;
INSERT INTO crabtel_private.lease_errors (lease_id, code, message) VALUES ('box-failing', 'timeout', 'no answer');
INSERT INTO crabtel.lease_samples (lease_id, captured_at, cpu_count, load1, memory_percent, disk_percent, uptime_seconds) VALUES
	('box-calm', now() - interval '9 min', 16, 15.9, 84, 84, 38400),
	('box-stale', now() - interval '11 min', 1, 1, 1, 1, 1);
INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1, memory_percent, disk_percent)
SELECT 'box-hot', now() - age * interval '15 s', 16, 85, CASE WHEN age <> 2 THEN 85 END
FROM unnest('{0,1,2,3,4,20,21,22}'::integer[]) AS age;

INSERT INTO crabtel.runs (id, lease_id) VALUES ('build', 'box-hot');
INSERT INTO crabtel.run_samples (run_id, captured_at, load1, memory_percent, disk_percent)
SELECT 'build', now() - age * interval '15 s', 1, 1, 1 FROM generate_series(1, 3) AS age;
UPDATE crabtel.runs
SET exit_code = 2, ended_at = clock_timestamp(), start_snapshot = '{"memoryUsedBytes": 1024, "diskUsedBytes": 4096}',
	end_snapshot = '{"load1": 0.42, "memoryUsedBytes": 3072, "memoryPercent": 91, "diskUsedBytes": 1024, "diskPercent": 20}'
WHERE id = 'build';

SET ROLE test_reader;
SELECT is(
	tiles_on('/portal/leases/calm'),
	'{"CPUs": "16", "Load": "15.90", "Memory": "84%", "Disk": "84%", "Uptime": "10h40m"}'
		|| jsonb_build_object('Sample age', crabtel.format_duration('9 min')),
	'a lease shows its latest sample'
);
SELECT is(pills_on('/portal/leases/calm'), '{live}', 'below the thresholds there is one pill');
SELECT is((pills_on('/portal/leases/hot'))[:4], '{live,memory 85%,disk 85%,load 16.0}', 'at them there is one for each');
SELECT matches((pills_on('/portal/leases/stale'))[1], '^stale 11m', 'an old sample is stale');
SELECT is(pills_on('/portal/leases/box-silent'), '{no signal}', 'without one there is no signal');
SELECT matches(crabtel.portal('/portal/leases/failing'), 'role="alert">no answer', 'a failure is explained');
SELECT is(cardinality(parts('/portal/leases/calm', '(waiting for samples)')), 3, 'one sample makes no chart');
SELECT is(
	ARRAY(SELECT regexp_replace(line, '[^ML]', '', 'g') FROM unnest(parts('/portal/leases/hot', 'class="line" d="([^"]+)')) AS line),
	'{MLLMLLLL,MLLMLLLL,MLLMLML}', 'a pause breaks every line, and a missing value its own'
);

SELECT is(
	tiles_on('/portal/runs/build') - 'Duration',
	'{"Load": "0.42", "Memory": "91%", "Disk": "20%", "Memory delta": "+2.0KiB", "Disk delta": "-3.0KiB"}'
		|| jsonb_build_object('Samples', (SELECT count(*)::text FROM crabtel.run_samples WHERE run_id = 'build')),
	'a run shows its last snapshot, its deltas and its count of samples'
);
SELECT is(pills_on('/portal/runs/build'), '{exit 2,memory 91%}', 'and its outcome and pills');

SELECT is(names_on('/portal?q=BOX-'), '{failing,stale,hot,silent,calm}', 'the fleet is worst first');
RESET ROLE;
SET LOCAL crabtel.pill_percent = 80;
SELECT is(pills_on('/portal/leases/calm'), '{live,memory 84%,disk 84%}', 'thresholds follow the settings');

INSERT INTO crabtel.leases (id, workspace_id, slug) SELECT 'n' || n, 'many', 'n' || n FROM generate_series(100, 199) AS n;
SELECT is(
	names_on('/portal?workspace=many') || names_on('/portal?workspace=many&page=2'),
	ARRAY(SELECT 'n' || n FROM generate_series(100, 199) AS n), 'pages have each lease once'
);
SELECT is(parts('/portal?workspace=many&page=2', 'rel="(prev|next)"'), '{prev}', 'a full last page has no next one');

INSERT INTO crabtel.runs (id, lease_id, label, started_at)
SELECT 'r' || n, 'n100', 'r' || n, now() FROM generate_series(100, 199) AS n ORDER BY md5(n::text);
SELECT is(
	names_on('/portal/runs?workspace=many') || names_on('/portal/runs?workspace=many&page=2'),
	ARRAY(SELECT 'r' || n FROM generate_series(100, 199) AS n), 'and each run, though all started at once'
);

-- Nodes
SELECT count(crabtel.ingest('prometheus', format(
	E'mitos_pool_warm_dormant{pool="py"} 37 %1$s\nmitos_pool_warm_dormant{pool="go"} 4 %1$s\n',
	extract(epoch FROM now())::bigint * 1000 - 240000
), 'pools', replica))
FROM unnest('{one,two}'::text[]) AS replica \gset
SELECT results_eq($$SELECT pool, warm FROM crabtel.pools('pools')$$, $$VALUES ('go', 4::float8), ('py', 37)$$,
	'two controllers report the same pools');
SELECT set_eq($$SELECT unnest(parts('/portal/nodes?workspace=pools', 'warm\W+(\d+)'))$$, ARRAY['41'], 'and the chart counts each once');

-- Audit
INSERT INTO crabtel.audit_log (ts, workspace_id, actor_id, action, sandbox_id, detail) VALUES
	(now() - interval '3 h', 'log', 'ann', 'exec', 'x', 'entry 1'),
	(now() - interval '2 h', 'log', 'ann', 'read', 'y', 'entry 2'),
	(now() - interval '1 min', 'log', 'bob', 'exec', 'y', 'entry 3');
SELECT is(parts('/audit?workspace=log&' || query, 'entry (\d)'), wanted::text[], 'audit with ?' || query)
FROM (VALUES
	('', '{3,2,1}'), ('actor=ann', '{2,1}'), ('action=exec', '{3,1}'), ('sandbox=y', '{3,2}'),
	('actor=ann&action=exec', '{1}'), ('range=1h', '{3}'), ('actor=%25', '{}'),
	('to=' || crabtel_private.rfc3339(now() - interval '150 min'), '{1}')
) AS filters (query, wanted);

-- CSV
CREATE TABLE cells (template, cell) AS VALUES
	('=1+1', '"''=1+1"'), ('+1', '"''+1"'), ('-1', '"''-1"'), ('@a', '"''@a"'), (E'\ta', E'"''\ta"'), (' =1', '"'' =1"'),
	(E'a,"b"\nc', E'"a,""b""\nc"');
INSERT INTO crabtel.boot_events (ts, workspace_id, template, boot_ms)
SELECT now() - interval '1 min', 'csv', template, 1 FROM cells;
SELECT ok(strpos(crabtel.portal('/usage.csv?workspace=csv'), E'\r\n' || cell || ',') > 0, 'CSV has ' || to_json(cell))
FROM cells;

-- Parameters
SELECT throws_ok(format('SELECT crabtel.portal(%L)', path), code::char(5), NULL, path || ' is refused')
FROM (VALUES
	('/portal?page=-1', '22023'), ('/audit?page=x', '22023'), ('/usage?range=soon', '22023'), ('/stats?step=2s', '22023'),
	('/stats?from=2026-02-01&to=2026-01-01', '22023'), ('/observability?range=9999d&step=15s', '22023'),
	('/audit?from=yesterday', '22007'), ('/audit?to=2026-13-01', '22008'), ('/portal?q=%ff', '22021'),
	('/portal/leases/%00', '22021')
) AS bad (path, code);

-- Extremes
INSERT INTO crabtel.leases (id, workspace_id, created_at, expires_at)
SELECT id, 'far', '0001-01-01', '9999-12-31' FROM unnest('{huge,tiny,bare}'::text[]) AS id;
INSERT INTO crabtel.runs (id, lease_id, started_at) VALUES
	('huge', 'huge', '0001-01-01'), ('tiny', 'tiny', '9999-12-31'), ('bare', 'bare', now());
CREATE TABLE extremes AS
SELECT id, ts, amount, whole
FROM (VALUES ('huge', 1e308::float8, 9223372036854775807), ('tiny', 5e-324, 1)) AS sizes (id, amount, whole),
	unnest(ARRAY['0001-01-01', now() - interval '2 min', now() - interval '1 min', '9999-12-31']) AS ts;
INSERT INTO crabtel.lease_samples (
	lease_id, captured_at, cpu_count, load1, memory_used_bytes, memory_total_bytes, disk_percent, uptime_seconds, cpu_pct
)
SELECT id, ts, whole, amount, whole, whole, amount, whole, amount FROM extremes;
INSERT INTO crabtel.run_samples (run_id, captured_at, load1, memory_used_bytes, memory_total_bytes, disk_used_bytes)
SELECT id, ts, amount, whole, whole, whole FROM extremes;
UPDATE crabtel.sandboxes SET vcpus = 1e6, memory_bytes = 9223372036854775807 WHERE id = 'huge';
UPDATE crabtel.sandboxes SET vcpus = 5e-324, status = 'deleted', status_at = '0001-01-01' WHERE id = 'tiny';
UPDATE crabtel.sandboxes SET created_at = '-infinity' WHERE id = 'bare';

-- jsonb writes out every zero, which makes a longer number than a record may have.
CREATE FUNCTION shortened(lines text) RETURNS text LANGUAGE sql
RETURN replace(lines, 5e-324::text, '5e-324');

SELECT cmp_ok(accepted, '>=', 4::bigint, kind || ' takes extremes')
FROM unnest('{sandbox_metrics,boot_events,http_requests}'::text[]) AS kind, crabtel.ingest(kind, (
	SELECT shortened(string_agg(jsonb_build_object(
		'ts', ts, 'sandbox_id', id, 'template', id, 'cpu_pct', least(amount, 1e5), 'mem_bytes', whole, 'net_rx_bytes', whole,
		'boot_ms', least(amount, 1e12), 'duration_ms', least(amount, 1e12), 'method', 'GET', 'route', '/', 'status', 200
	)::text, E'\n'))
	FROM extremes
), 'far');
SELECT is(load('far', shortened(string_agg(broadcast(second, ARRAY[
	frame(0, second, (second / 10) * 18446744073709551615, '{"edges_out": [{"to": 511, "count": 9e18, "bytes": 9e18}]}'),
	frame(1, second, 0, '{"process_cpu_pct": 5e-324, "process_rss_bytes": 18446744073709551615}')
]), ''))), '2/0', 'so does a job')
FROM unnest('{1,11}'::integer[]) AS second;

SELECT lives_ok(format('SELECT crabtel.portal(%L)', path || '?workspace=far&' || query), path || '?' || query)
FROM (TABLE sections UNION ALL VALUES ('/sandboxes/huge'), ('/sandboxes/tiny')) AS pages,
	unnest('{"",from=0001-01-01&to=9999-12-31,range=0s,page=999999999999&show=deleted}'::text[]) AS query;
SELECT lives_ok(format('SELECT crabtel.portal(%L)', path || id), path || id)
FROM unnest('{/portal/leases/,/portal/runs/,/sandboxes/}'::text[]) AS path, unnest('{huge,tiny,bare}'::text[]) AS id;
SELECT lives_ok(format('SELECT crabtel.portal(%L)', '/portal/jobs/' || job_in('far')), 'a job of extremes');

SELECT finish();
ROLLBACK;
