-- What a person sees of runs.
BEGIN;

INSERT INTO crabtel.leases (id, slug) VALUES ('cbx_000000000001', 'blue-crab');
INSERT INTO crabtel.runs (id, lease_id, command, started_at, ended_at) VALUES
	('run_000000000001', 'cbx_000000000001', '{make,test}', '2026-05-07 07:40Z', '2026-05-07 07:42:18Z'),
	('run_000000000002', 'cbx_000000000001', '{python,train.py,--epochs,90}', '2026-05-07 08:00Z', '2026-05-07 09:05Z');
INSERT INTO crabtel.runs (id, command, started_at) VALUES ('run_000000000003', '{sleep,60}', now() - interval '5 s');

SELECT crabtel.finish_run('run_000000000001', 0, '{
	"start": {"capturedAt": "2026-05-07T07:40:00Z", "memoryUsedBytes": 4831838208},
	"end": {"capturedAt": "2026-05-07T07:42:18Z", "load1": 0.42, "memoryUsedBytes": 5368709120,
		"memoryTotalBytes": 16777216000, "memoryPercent": 32, "diskPercent": 20}
}');

INSERT INTO crabtel.run_samples (run_id, captured_at, load1, memory_used_bytes, memory_total_bytes)
SELECT 'run_000000000002', timestamptz '2026-05-07 08:00Z' + step * interval '8 min',
	step, (7 + step) * 2 ^ 30, 16 * 2 ^ 30
FROM generate_series(0, 8) AS step;
SELECT crabtel.finish_run('run_000000000002', 137, '{
	"end": {"capturedAt": "2026-05-07T09:05:00Z", "memoryUsedBytes": 1073741824, "diskPercent": 97}
}');

SELECT * FROM crabtel.run_history;
SELECT run FROM crabtel.run_history_of('blue-crab');
SELECT id, crabtel.history_line(id) FROM crabtel.runs ORDER BY id;
SELECT jsonb_pretty(crabtel.run_json('run_000000000001'));

ROLLBACK;

\set SHOW_CONTEXT never
SELECT crabtel.start_run('nobody');
SELECT crabtel.finish_run('run_nothing', 0);
SELECT crabtel.run_json('run_nothing');
