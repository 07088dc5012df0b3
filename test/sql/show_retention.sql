-- Rows that are already past retention are stored, and the writer is told.
BEGIN;
SELECT crabtel.set_retention('http_requests', '2 days', 'brief');

INSERT INTO crabtel.sandbox_metrics (ts, sandbox_id, cpu_pct)
SELECT now() - days * interval '1 day', 'box', 1 FROM unnest('{89,91,92}'::int[]) AS days;

INSERT INTO crabtel.http_requests (ts, workspace_id, status)
VALUES (now() - interval '3 days', 'brief', 200), (now() - interval '3 days', 'default', 200);

SELECT kind, accepted
FROM unnest('{sandbox_metrics,boot_events,audit_log}'::text[]) AS kind, crabtel.ingest(
	kind,
	json_build_object(
		'ts', now() - interval '100 days', 'sandbox_id', 'box', 'cpu_pct', 1, 'boot_ms', 1, 'action', 'exec'
	)::text
);

SELECT crabtel.set_retention('metrics', '1 day');
ROLLBACK;
