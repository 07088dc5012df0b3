-- What a person sees of history.
SET TimeZone = 'UTC';
SET DateStyle = 'ISO';
\set SHOW_CONTEXT never
\pset null -
BEGIN;

SELECT crabtel.set_retention(name, '1000 years') FROM crabtel.retention WHERE name <> 'http_requests' \g /dev/null

INSERT INTO crabtel.sandboxes (id, vcpus, labels) VALUES ('sbx-1', 2, '{"team": "search"}');
INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes)
SELECT '2026-05-07 07:00Z'::timestamptz + minute * interval '1 min', 'sbx-1', 50, (minute + 1) * 2 ^ 24, minute * 6000
FROM generate_series(0, 89) AS minute;

SELECT * FROM crabtel.ingest('pandastack_events', $$
{"time":"2026-05-07T07:00:00Z","sandbox_id":"sbx-1","type":"sandbox.running","payload":{"template":"py","boot_ms":187}}
{"time":"2026-05-07T08:28:30Z","sandbox_id":"sbx-2","type":"sandbox.forked","payload":{"parent":"sbx-1"}}
{"time":"2026-05-07T08:29:30Z","sandbox_id":"sbx-1","type":"vm.died"}
{"time":"2026-05-07T08:30:00Z","sandbox_id":"sbx-1"}
$$);
SELECT * FROM crabtel.ingest('audit_log',
	'{"ts":"2026-05-07 08:29:10.123","actor_id":"u-7","action":"sandbox.exec","target_id":"sbx-1","metadata":"{}"}');
SELECT * FROM crabtel.ingest('http_requests', '{"ts":"2026-05-07 08:29:10","route":"/v1/exec","status":502}');

SELECT id, template, status, parent_id FROM crabtel.sandboxes ORDER BY id;

\set range '''2026-05-07 07:00Z'', ''2026-05-07 10:00Z'''
SELECT bucket, sandboxes_running, round(vcpu_hours::numeric, 3) AS vcpu_hours, boot_p50_ms, creates, failures, requests
FROM crabtel.overview('default', :range, '1 hour');
SELECT bucket, cpu_pct, peak_mem_bytes, net_rx_rate, samples
FROM crabtel.sandbox_series('default', 'sbx-1', :range, '30 min');
SELECT key, round(vcpu_hours::numeric, 3) AS vcpu_hours, round(cpu_hours::numeric, 3) AS cpu_hours, creates
FROM crabtel.usage_report('default', :range, 'team');
SELECT key, creates FROM crabtel.usage_report('default', :range, 'tema');
SELECT template, boots, p99_ms, histogram FROM crabtel.boot_stats('default', :range);
SELECT ts, kind, what, detail FROM crabtel.timeline('default', 'sbx-1', :range, memory_points => 3);
ROLLBACK;

INSERT INTO crabtel.sandbox_metrics (sandbox_id, cpu_pct) VALUES ('sbx-1', -1);
SELECT crabtel.overview(step => '1 month');
SELECT crabtel.overview(since => '2026-01-01', until => '2027-01-01', step => '1 s');
SELECT crabtel.usage_report(since => NULL);
SELECT crabtel.set_retention('metrics', '1 day');
