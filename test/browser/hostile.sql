-- A workspace in which every text is :name, and a role that sees it.
SET client_min_messages = warning;

CREATE ROLE :"name" IN ROLE crabtel_admin;

INSERT INTO crabtel.leases (id, slug, workspace_id, provider, target, host, ssh_user, labels)
VALUES (:'name', :'name', :'name', :'name', :'name', 'localhost', :'name', jsonb_build_object(:'name', repeat(:'name', 20)));
INSERT INTO crabtel_private.lease_errors (lease_id, code, message) VALUES (:'name', :'name', :'name');
INSERT INTO crabtel.lease_samples (lease_id, captured_at, source, load1)
SELECT :'name', now() - n * interval '15 s', :'name', n FROM generate_series(1, 3) AS n;
INSERT INTO crabtel.runs (id, lease_id, label, command)
VALUES (:'name', :'name', :'name', ARRAY[:'name', repeat(:'name', 50)]);

UPDATE crabtel.sandboxes
SET template = :'name', status = :'name', parent_id = :'name', agent_id = :'name', vcpus = 1
WHERE workspace_id = :'name';
INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct, mem_bytes)
SELECT now() - n * interval '1 min', :'name', :'name', n, n FROM generate_series(1, 3) AS n;
INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type, code, message, metadata)
VALUES (:'name', :'name', :'name', :'name', repeat(:'name', 20), jsonb_build_object(:'name', :'name'));
INSERT INTO crabtel.boot_events (workspace_id, sandbox_id, template, boot_mode, boot_ms)
VALUES (:'name', :'name', :'name', :'name', 100);
INSERT INTO crabtel.audit_log (workspace_id, action, sandbox_id, detail, actor_id, ip, target_type, target_id)
VALUES (:'name', :'name', :'name', repeat(:'name', 20), :'name', :'name', :'name', :'name');

SELECT crabtel.ingest('gempba', jsonb_build_object(
	'version', 1, 'ts', extract(epoch FROM now())::bigint * 1000, 'elapsed_seconds', 1,
	'topology', jsonb_build_object(
		'nodes', jsonb_build_array(jsonb_build_object('hostname', :'name')),
		'identities', jsonb_build_array(jsonb_build_object('worker_id', 0, 'hostname', :'name'))
	),
	'nodes', jsonb_build_array(jsonb_build_object('hostname', :'name', 'sentinel_worker_id', 0, 'sentinel_local_ms', 1)),
	'workers', '[{"worker_id": 0, "seq_no": 1, "worker_local_ms": 1, "tasks_local_total": 1}]'::jsonb
)::text, :'name');

INSERT INTO crabtel.sources (name, kind, location, workspace_id, enabled)
VALUES (:'name', 'forkd_audit', '/var/log/' || translate(:'name', E'/\n', ''), :'name', false);
SELECT crabtel.ingest('forkd_audit', :'name'::text, :'name');

SELECT crabtel.ingest(
	'prometheus', format(E'mitos_active_sandboxes 1\nmitos_pool_ready_snapshots{%s} 0\n', crabtel_private.label('pool', :'name')),
	:'name', :'name'
);
SELECT crabtel.ingest('forkd_metering', '{"Sandboxes": null}', :'name', :'name');
SELECT crabtel.evaluate_alerts();

-- A trace that is deeper than a page indents, and starts from a missing parent.
INSERT INTO crabtel.span_attribute_keys VALUES (:'name');
INSERT INTO crabtel.spans (ts, workspace_id, trace_id, span_id, parent_span_id, name, duration_ms, service, status, sandbox_id, attributes)
SELECT
	now() - interval '1 min', :'name', md5(:'name'), lpad((n + 1)::text, 16, '0'), lpad(n::text, 16, '0'), :'name', 1e12 / n ^ 12,
	:'name', 'error', :'name', jsonb_build_object(:'name', :'name')
FROM generate_series(1, 15) AS n;
SELECT crabtel.ingest('cloudevent', jsonb_build_object(
	'id', :'name', 'type', 'dev.mitos.workspace.revision.created',
	'data', jsonb_build_object('workspace', :'name', 'revision', :'name', 'lineage', :'name', 'traceId', md5(:'name'))
)::text, :'name');
