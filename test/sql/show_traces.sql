-- What a person sees of a trace.
BEGIN;
SELECT crabtel.set_retention('spans', '1000 years') \gset

INSERT INTO crabtel.spans (ts, trace_id, span_id, parent_span_id, name, duration_ms, service, status)
SELECT timestamptz '2026-05-07 07:42:18Z' + start * interval '1 ms', '4bf92f3577b34da6a3ce929d0e0e4736',
	lpad(id::text, 16, '0'), lpad(parent::text, 16, '0'), name, ms, service, status
FROM (VALUES
	(4, 3, 'engine.fork', 6, 27, 'forkd', NULL),
	(3, 2, 'forkd.Fork', 5, 31, 'forkd', NULL),
	(6, 9, 'forkd.guest-ready', 33, 120.25, 'forkd', 'error'),
	(5, 1, 'workspace.dehydrate', 39, 2.5, 'controller', NULL),
	(2, 1, 'controller.forkOnNode', 3, 35, 'controller', NULL),
	(1, NULL, 'controller.reconcileClaim', 0, 42, 'controller', 'ok')
) AS given (id, parent, name, start, ms, service, status);

SELECT span, start_ms, duration_ms, service, status, note FROM crabtel.trace('4bf92f3577b34da6a3ce929d0e0e4736');
SELECT name, duration_ms, trace_id, rank FROM crabtel.slowest_traces(since => '2026-05-07Z', name => 'forkd.%');

SELECT * FROM crabtel.ingest('otlp', '{"resourceMetrics": []}');
SELECT * FROM crabtel.ingest('otlp', 'trace_id,span_id,name');
ROLLBACK;
