-- A few rows for every table that is dumped, and a value of every stored format.
--
-- The data is dated, and kept for 1000 years.  No host is contacted: nothing that has one is active.

-- Otherwise the audit log would name the account that runs this.
CREATE ROLE ops SUPERUSER;
SET SESSION AUTHORIZATION ops;
SET client_min_messages = warning;
\set day '2025-01-06 00:00Z'

SELECT crabtel.set_retention(name, '1000 years') FROM crabtel.retention;
SELECT crabtel.set_retention(name, '1 hour', 'brief')
FROM unnest('{sandbox_metrics,sandbox_events,boot_events,http_requests}'::text[]) AS name;

SELECT crabtel.grant_workspace('a', '"Team A"');
SELECT crabtel.create_token('"Team A"', label => 'zoë');
UPDATE crabtel_private.tokens SET hash = crabtel_private.hash_token(:'token');
CREATE VIEW public.loads AS SELECT id, load1 FROM crabtel.lease_status;
GRANT SELECT ON public.loads, crabtel.fleet TO "Team A";

-- Leases and runs
INSERT INTO crabtel.leases (
	id, slug, workspace_id, provider, state, host, ssh_user, ssh_key_path, ssh_fallback_ports, ssh_host_key,
	ssh_allowed_networks, expires_at, labels
) VALUES (
	'one', 'blue-crab', 'a', 'static', 'released', 'box.invalid', 'ci', '/etc/crabtel/keys/ci', '{2222}', 'ssh-ed25519 AAAA',
	'{192.0.2.0/24}', :'day', '{"owner": "zoë\n\"q\"", "org": "o", "class": "c", "serverType": "s"}'
);
INSERT INTO crabtel.leases (id, workspace_id) VALUES ('two', 'b');

INSERT INTO crabtel.lease_samples
SELECT
	'one', :'day'::timestamptz + tick * interval '15.000001 s', 'ssh-linux', 4, tick / 7.0, 0.5, 0.25, tick << 20, 1 << 30, 32,
	tick << 10, 1 << 20, 20, 600, 150, 1, 2.5, 1, 2, 3, 4
FROM generate_series(1, 2) AS tick;

INSERT INTO crabtel.runs (id, lease_id, command, label, started_at) VALUES ('one', 'one', '{make,"a b"}', 'build', :'day');
INSERT INTO crabtel.run_samples TABLE crabtel.lease_samples;
SELECT crabtel.finish_run('one', 3, jsonb_build_object('end', crabtel.lease_json('one') -> 'telemetry'));
INSERT INTO crabtel.runs (id, lease_id, started_at) VALUES ('two', 'two', :'day');

-- Metrics: decimals and doubles, gaps and empty columns, a counter that starts over, and one lone row.
INSERT INTO crabtel.sandboxes (workspace_id, id, template, vcpus, labels)
SELECT workspace, 'box', 'python', 2, '{"team": "zoë"}' FROM unnest('{a,brief}'::text[]) AS workspace;

INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes)
SELECT
	:'day'::timestamptz + tick * interval '100 s' + tick % 3 * interval '1 us', workspace, sandbox, cpu_pct,
	nullif(tick % 11, 0) << 20, tick % 25 * 1000, tick * tick, 5
FROM generate_series(0, 44) AS tick,
	LATERAL (VALUES ('a', 'box', tick % 7 / 4.0), ('a', 'one', tick % 2 / 3.0), ('brief', 'box', tick))
		AS boxes (workspace, sandbox, cpu_pct);
INSERT INTO crabtel.sandbox_metrics VALUES (:'day', 'a', 'lone', NULL, 1);

-- Logs
CREATE TEMPORARY TABLE moments AS
SELECT :'day'::timestamptz + tick * interval '40 min' AS ts, workspace, tick
FROM generate_series(1, 2) AS tick, unnest('{a,brief}'::text[]) AS workspace;

INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, agent_id, type, code, message, metadata)
SELECT
	ts, workspace, 'one', 'agent-1', (ARRAY['sandbox.running', 'vm.died'])[tick], 'code', 'zoë',
	'{"template": "python", "boot_ms": 123.4, "boot_mode": "snapshot"}'
FROM moments;
INSERT INTO crabtel.boot_events SELECT ts, workspace, 'box', 'agent-1', 'python', 'cold', 700 * tick, 'snap' FROM moments;
INSERT INTO crabtel.http_requests
SELECT ts, workspace, 'req', 'GET', '/v1/sandboxes', 250 * tick, 1.5 * tick, 'zoë', '192.0.2.1', 'curl' FROM moments;
INSERT INTO crabtel.audit_log
VALUES (:'day', 'a', 'exec', 'one', 'cmd=make', 2, 10, false, 'zoë', '192.0.2.1', 'req', 'user', 'sandbox', 'one', 'curl', '{"k": 1}');
SELECT crabtel.ingest('forkd_audit', '{"op": 1}', 'a');

-- Scraped series
CREATE TEMPORARY VIEW scrapes AS
SELECT tick, string_agg(format(
	E'requests_total{route="/the/same/long/route/to/zoë/%s"} %s %s\n',
	route, tick / route::float8, extract(epoch FROM :'day'::timestamptz)::bigint * 1000 + tick * 15000
), '') AS body
FROM generate_series(1, 4) AS tick, generate_series(1, 6) AS route
GROUP BY tick;
SELECT crabtel.ingest('prometheus', body, 'a', 'node') FROM scrapes WHERE tick < 4;

-- What came so far is packed, or in "brief" sealed.  What comes now stays as it was written.
CALL crabtel.rollup();
CALL crabtel.expire();
SELECT crabtel.ingest('prometheus', body, 'a', 'node') FROM scrapes WHERE tick = 4;
INSERT INTO crabtel.sandbox_metrics VALUES (:'day'::timestamptz + interval '5 s', 'a', 'box', 99.5, 7, 1, 2, 3, 4);
INSERT INTO crabtel.http_requests (ts, workspace_id, status, duration_ms) VALUES (:'day', 'a', 200, 9);

-- A job, some of whose frames have left the ring.
SELECT crabtel.ingest('gempba', format(
	'{"version": 1, "ts": %s, "elapsed_seconds": %s,
	  "topology": {"nodes": [{"hostname": "h", "worker_ids": [0], "sockets": [{"socket_id": 0, "cpu_ids": [0, 1]}]}],
		"identities": [{"worker_id": 0, "hostname": "h", "pid": 7, "allowed_cpu_ids": [1]}]},
	  "workers": [{"worker_id": 0, "seq_no": %2$s, "worker_local_ms": %2$s000, "tasks_local_total": %2$s, "assign_count": 1,
		"edges_out": [{"to": 1, "bytes": 18446744073709551615, "count": %2$s}]}],
	  "nodes": [{"hostname": "h", "sentinel_worker_id": 0, "sentinel_local_ms": %2$s000, "mem_total_bytes": 8, "mem_avail_bytes": 2}]}',
	(extract(epoch FROM :'day'::timestamptz)::bigint + second) * 1000, second
), 'a') FROM unnest('{1,700,701}'::integer[]) AS second;

-- Platforms and traces
SELECT crabtel.ingest(kind, body, 'a', 'node') FROM (VALUES
	('forkd_metering', '{"Sandboxes": [{"ID": "fork", "Template": "t", "MemoryUnique": 5, "MemoryShared": 9, "EgressBytes": 7}]}'),
	('forkd_vitals', '{"sandboxes": [{"sandbox_id": "fork", "vitals": {"steal_fraction": 0.1}}]}'),
	('mitos', '{"items": [{"metadata": {"name": "claim", "namespace": "n"}, "status": {"phase": "Ready", "sandboxID": "fork"}}]}'),
	('cloudevent', '{"id": "1", "type": "dev.mitos.workspace.revision.created", "data": {"workspace": "w", "revision": "r"}}')
) AS reports (kind, body);

INSERT INTO crabtel.span_attribute_keys VALUES ('git.commit');
INSERT INTO crabtel.spans (ts, workspace_id, trace_id, span_id, name, duration_ms, attributes)
VALUES (:'day', 'a', md5('trace'), left(md5('span'), 16), 'zoë', 42, '{"git.commit": "c", "sandbox.id": "one"}');

-- Prices, and a closed period
INSERT INTO crabtel.prices VALUES (NULL, 'vcpu_hours', 0.05, 'EUR', NULL);
SELECT crabtel.close_period('a', :'day', :'day'::timestamptz + interval '1 hour');

-- Alerts, and where things would be sent
UPDATE crabtel.alert_rules SET hold = '0', threshold = 0 WHERE name = 'RejectsRising';
SELECT crabtel.evaluate_alerts();
INSERT INTO crabtel.alertmanagers (url, token_path) VALUES ('http://alerts.invalid', '/etc/crabtel/keys/alerts');
INSERT INTO crabtel.warehouse (url, enabled) VALUES ('http://warehouse.invalid', false);

INSERT INTO crabtel.sources (name, kind, location, workspace_id, enabled, options) VALUES
	('log', 'forkd_audit', '/var/log/forkd/audit.jsonl', 'b', false, '{}'),
	('cluster', 'mitos', 'https://cluster.invalid', 'a', false, '{"timeout": "5 s", "allowed_networks": ["192.0.2.0/24"]}');
