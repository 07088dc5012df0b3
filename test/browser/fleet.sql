-- A small platform at work, for the browser's tests and the screenshots.  Role "ops" sees it.
SET client_min_messages = warning;
SELECT setseed(0.1) \gset

CREATE ROLE ops IN ROLE crabtel_admin;

INSERT INTO crabtel.leases (id, slug, provider, labels)
SELECT
	'cbx_' || left(md5(n::text), 12),
	('{blue,swift,amber,quiet,brisk,coral}'::text[])[1 + n % 6] || '-' || ('{crab,prawn,krill,squid,clam}'::text[])[1 + n % 5],
	('{aws,hetzner,gcp}'::text[])[1 + n % 3], jsonb_build_object('team', ('{search,payments,infra}'::text[])[1 + n % 3])
FROM generate_series(0, 13) AS n;

INSERT INTO crabtel.lease_samples (
	lease_id, captured_at, cpu_count, load1, load5, load15, memory_used_bytes, memory_total_bytes, disk_used_bytes,
	disk_total_bytes, uptime_seconds, cpu_pct, cpu_steal_pct
)
SELECT
	id, now() - age * interval '15 s' - CASE WHEN n = 4 THEN interval '25 min' ELSE '0' END, 16,
	round(load::numeric, 2), round((0.5 * load + n / 4.0)::numeric, 2), 1 + n / 4.0,
	2 ^ 35 * least(0.96, 0.15 + n * 0.03 + CASE WHEN n = 1 THEN (60 - age) * 0.0125 ELSE load / 50 END), 2 ^ 35,
	2 ^ 38 * (0.2 + n % 7 * 0.113 - age * 0.0004), 2 ^ 38, 38400 + 9000 * n - 15 * age, 85 * load, 12 * random()
FROM (SELECT id, row_number() OVER (ORDER BY slug <> 'blue-crab', slug) AS n FROM crabtel.leases) AS lease,
	generate_series(0, 59) AS age,
	LATERAL (SELECT (1.1 + sin(age / (3.0 + n % 4) + n)) * (1 + n % 5) + random() + CASE WHEN n = 1 THEN 15 * exp(-age / 9.0) ELSE 0 END)
		AS loads (load)
WHERE n <> 9 AND NOT (n = 1 AND age BETWEEN 38 AND 43);

INSERT INTO crabtel.runs (id, lease_id, command, started_at)
SELECT 'run_' || n, crabtel.lease_id('blue-crab'), string_to_array(command, ' '), now() - n * interval '14 min'
FROM unnest('{"make -j16 test","cargo build --release","pytest -x tests/","npm ci"}'::text[]) WITH ORDINALITY AS runs (command, n);
INSERT INTO crabtel.run_samples
SELECT copy.*
FROM crabtel.lease_samples AS sample, jsonb_populate_record(NULL::crabtel.run_samples, to_jsonb(sample) || '{"run_id": "run_1"}') AS copy
WHERE lease_id = crabtel.lease_id('blue-crab');
UPDATE crabtel.runs
SET exit_code = (id = 'run_3')::integer, ended_at = started_at + random() * interval '9 min',
	start_snapshot = '{"memoryUsedBytes": 5e9, "load1": 1}',
	end_snapshot = jsonb_build_object('memoryUsedBytes', 5e9 + round(2e9 * random()), 'load1', 7)
WHERE id <> 'run_1';

INSERT INTO crabtel.sandboxes (id, template, vcpus, memory_bytes, labels)
SELECT
	'sbx-' || n, ('{code-interpreter,browser,node-20}'::text[])[1 + n % 3], 2 + n % 2 * 2, 2 ^ 32,
	jsonb_build_object('team', ('{search,payments,infra,research}'::text[])[1 + n % 4])
FROM generate_series(1, 40) AS n;

INSERT INTO crabtel.sandbox_metrics
SELECT
	ts, 'default', 'sbx-' || n, round((60 + 45 * sin(t / 500 + n) + 30 * random())::numeric, 1),
	9e8 + (t + 200 * n)::bigint % 2400 * 6e5 + 4e7 * random(),
	2e5 * t + 4e7 * sin(t / 230), 4e4 * t + 5e6 * sin(t / 140), 1e5 * t + 8e6 * sin(t / 90), 3e5 * t + 1e8 * sin(t / 400)
FROM generate_series(1, 40) AS n,
	generate_series(now() - interval '26 h', now(), CASE WHEN n = 1 THEN interval '10 s' ELSE '100 s' END) AS ts,
	CAST(extract(epoch FROM ts - now()) + 1e5 AS double precision) AS t
WHERE n <= 25 + 15 * sin(t / 13751 + 1) AND NOT (n = 1 AND now() - ts BETWEEN '31 min' AND '37 min');

INSERT INTO crabtel.boot_events (ts, template, boot_mode, boot_ms)
SELECT
	now() - random() * interval '7 days', ('{code-interpreter,browser,node-20}'::text[])[1 + n % 3],
	CASE WHEN n % 11 = 0 THEN 'cold' ELSE 'snapshot' END,
	round((60 + n % 3 * 50) * exp(random() + random() - 0.8) * CASE WHEN n % 11 = 0 THEN 6 ELSE 1 END)
FROM generate_series(1, 6000) AS n;

INSERT INTO crabtel.http_requests (ts, method, route, status, duration_ms)
SELECT
	now() - (random() + random()) * interval '14 h', 'POST', '/v1/sandboxes',
	CASE WHEN n % 40 = 0 THEN 502 ELSE 201 END, 8 * exp(2.5 * random())
FROM generate_series(1, 8000) AS n;

INSERT INTO crabtel.sandbox_events (ts, sandbox_id, type, metadata) VALUES
	(now() - interval '55 min', 'sbx-1', 'sandbox.running', '{"template": "browser", "boot_ms": 187, "boot_mode": "snapshot"}'),
	(now() - interval '37 min', 'sbx-1', 'sandbox.paused', NULL),
	(now() - interval '31 min', 'sbx-1', 'sandbox.resumed', NULL),
	(now() - interval '20 min', 'sbx-2', 'sandbox.forked', '{"parent": "sbx-1"}');
INSERT INTO crabtel.sandbox_events (ts, sandbox_id, type)
SELECT now() - n * interval '43 min', 'sbx-' || n, CASE WHEN n % 3 = 0 THEN 'vm.died' ELSE 'sandbox.running' END
FROM generate_series(3, 33, 3) AS n;

INSERT INTO crabtel.audit_log (ts, actor_id, ip, action, sandbox_id, detail, ok)
SELECT
	now() - n * interval '7 min', ('{ci,agent-7,deploy}'::text[])[1 + n % 3], '192.0.2.' || 10 + n % 3,
	('{exec,write_file,exec,read_file}'::text[])[1 + n % 4], 'sbx-' || 1 + n % 3,
	('{"exit=0 cmd=pytest -x",/work/app.py,"exit=1 cmd=npm test",/work/report.json}'::text[])[1 + n % 4], n % 4 <> 2
FROM generate_series(1, 70) AS n;

SELECT crabtel.ingest('gempba', string_agg(jsonb_build_object(
	'version', 1, 'ts', (extract(epoch FROM now())::bigint - 240 + tick) * 1000, 'elapsed_seconds', tick,
	'topology', jsonb_build_object(
		'nodes', (SELECT jsonb_agg(jsonb_build_object('hostname', 'node-' || n)) FROM generate_series(0, 2) AS n),
		'identities', (
			SELECT jsonb_agg(jsonb_build_object('worker_id', n, 'hostname', 'node-' || n / 4, 'pid', 100 + n, 'primary_socket', n / 2 % 2))
			FROM generate_series(0, 11) AS n
		)
	),
	'nodes', (
		SELECT jsonb_agg(jsonb_build_object(
			'hostname', 'node-' || n, 'sentinel_worker_id', 4 * n, 'sentinel_local_ms', 1000 * tick, 'logical_cores', 64,
			'mem_total_bytes', 2 ^ 38, 'mem_avail_bytes', 2 ^ 36 * (n + 1)
		))
		FROM generate_series(0, 2) AS n
	),
	'workers', (
		SELECT jsonb_agg(jsonb_build_object(
			'worker_id', n, 'seq_no', tick, 'worker_local_ms', 1000 * tick, 'process_threads', 16,
			'tasks_local_total', round((tick + 6 * sin(tick / 20.0) + 6) * CASE WHEN n = 7 THEN 90 ELSE 400 + 13 * n END),
			'tasks_sent_total', 11 * tick * n, 'tasks_recv_total', 40 * tick, 'scheduler_pending_count', n * 3 % 7,
			'idle_microseconds_per_worker', round((tick - 9 * sin(tick / 20.0) + 9) * CASE WHEN n = 7 THEN 6e5 ELSE 8e4 END),
			'process_cpu_pct', 1400 + 10 * n, 'process_rss_bytes', 2 ^ 31 + n * 2 ^ 26,
			'edges_out', (
				SELECT jsonb_agg(jsonb_build_object('to', peer, 'count', tick * 60 / abs(peer - n), 'bytes', tick * 9000))
				FROM generate_series(0, 11) AS peer
				WHERE peer <> n AND (abs(peer - n) < 3 OR (peer * 7 + n) % 5 = 0)
			)
		))
		FROM generate_series(0, 11) AS n
	)
)::text, E'\n' ORDER BY tick))
FROM generate_series(2, 240, 2) AS tick \gset

-- Three Mitos nodes and their controller, over an hour in which one node slows down and a pool runs dry.
WITH ticks AS (
	SELECT tick, greatest(tick - 35, 0) AS trouble, (extract(epoch FROM now())::bigint - 60 * (65 - tick)) * 1000 AS ms
	FROM generate_series(0, 65) AS tick
), samples (source, ms, series, value) AS (
	SELECT 'node-' || n, ms, series, value
	FROM ticks, generate_series(1, 3) AS n, round(30 + 8 * n + 9 * sin(tick / 6.0 + n)) AS active, LATERAL (
		VALUES
			('active_sandboxes', active), ('memory_unique_bytes', active * 9e7), ('cow_memory_savings_bytes', active * 2.5e8),
			('fork_duration_seconds_count', 200 * tick)
		UNION ALL
		SELECT format('fork_duration_seconds_bucket{le="%s"}', bound), (200 - n * slower) * tick - (n = 3)::int * trouble * late
		FROM (VALUES ('0.01', 50, 30), ('0.025', 4, 60), ('0.05', 0, 25), ('0.1', 0, 0), ('+Inf', 0, 0)) AS buckets (bound, slower, late)
	) AS figures (series, value)
	UNION ALL
	SELECT 'controller', ms, format(series, pool), value
	FROM ticks, unnest('{browser,code-interpreter,node-20}'::text[]) WITH ORDINALITY AS pools (pool, n), LATERAL (VALUES
		('pool_ready_snapshots{pool="%s"}', CASE WHEN n = 1 AND trouble > 0 THEN 0 ELSE 3 END),
		('pool_warm_dormant{pool="%s"}', greatest(8 - (n = 1)::int * trouble, 0)), ('pool_desired_warm{pool="%s"}', 8),
		('pool_warm_in_use{pool="%s"}', round(4 + 2 * sin(tick / 5.0 + n))),
		('claim_errors_total{pool="%s",reason="no_capacity"}', (n = 1)::int * 5 * trouble),
		('claim_pending_total{pool="%s"}', tick + 4 * greatest(trouble - 22, 0))
	) AS figures (series, value)
)
SELECT count(crabtel.ingest('prometheus', text, source => source))
FROM (SELECT source, string_agg(format(E'mitos_%s %s %s\n', series, value, ms), '') AS text FROM samples GROUP BY source, ms ORDER BY ms)
	AS scrapes \gset

SELECT count(crabtel.ingest('forkd_metering', jsonb_build_object('Sandboxes', ARRAY(
	SELECT jsonb_build_object(
		'ID', format('fork-%s-%s', n, fork), 'Template', 'browser', 'MemoryUnique', 9e7, 'MemoryShared', 2.5e8,
		'DiskUnique', 4e7, 'DiskShared', 2e9, 'EgressBytes', 1e6 * fork
	)
	FROM generate_series(1, 1 + n) AS fork
))::text, source => format('node-%s metering', n)))
FROM generate_series(1, 3) AS n \gset

SELECT count(crabtel.evaluate_alerts(now() - age)) FROM unnest('{25 min,12 min,0}'::interval[]) AS age \gset

-- Claims, of which the slowest has lost a span and has a guest that failed.
INSERT INTO crabtel.spans (ts, trace_id, span_id, parent_span_id, name, duration_ms, service, status, attributes)
SELECT
	now() - n * interval '4 min' + start * slowness * interval '1 ms', md5(n::text), lpad(id::text, 16, '0'), lpad(parent::text, 16, '0'),
	name, ms * slowness, service, CASE WHEN id = 6 THEN 'error' END, replace(attributes, '#', n::text)::jsonb
FROM generate_series(1, 12) AS n, CAST(1 + 2.0 / n AS double precision) AS slowness, (VALUES
	(1, NULL, 'controller.reconcileClaim', 0, 62, 'controller', '{"claim.name": "claim-#", "claim.namespace": "agents", "pool": "browser"}'),
	(2, 1, 'controller.forkOnNode', 3, 35, 'controller', '{"node": "node-1", "snapshot": "browser-7"}'),
	(3, 2, 'forkd.Fork', 5, 31, 'forkd', '{"sandbox.id": "sbx-#", "snapshot.id": "browser-7", "fork_time_ms": 27.1}'),
	(4, 3, 'engine.fork', 6, 27, 'forkd', '{"sandbox.id": "sbx-#"}'),
	(5, 1, 'workspace.dehydrate', 44, 17, 'controller', '{"workspace.name": "notes", "captured.path.count": 12}'),
	(6, 9, 'forkd.guest-ready', 33, 10, 'forkd', '{}')
) AS steps (id, parent, name, start, ms, service, attributes)
WHERE id < 6 OR n = 1;
SELECT crabtel.ingest('cloudevent', jsonb_build_object(
	'id', '1', 'type', 'dev.mitos.workspace.revision.created',
	'data', jsonb_build_object('workspace', 'notes', 'revision', 'notes-r7', 'traceId', md5('1'), 'contentManifest', 'sha256:' || md5('r'))
)::text) \gset

INSERT INTO crabtel.sources (name, kind, location, enabled) VALUES
	('node-1 audit', 'forkd_audit', '/var/log/forkd/audit.jsonl', true),
	('agent events', 'pandastack_events', '/var/lib/pandastack/vms/*/events.jsonl', false);
SELECT crabtel.ingest('forkd_audit', '{"op": "exec", "unix": "05/07/2026"}') \gset

CALL crabtel.rollup();
ANALYZE;
