-- What expire() removes, and what it leaves.
\ir setup.psql
\ir history.psql

SELECT bag_eq('SELECT name, keep::text FROM crabtel.retention', $$VALUES
	('sandbox_metrics', '90 days'), ('sandbox_events', '90 days'), ('boot_events', '90 days'), ('audit_log', '365 days'),
	('http_requests', '30 days'), ('leases', '90 days'), ('runs', '90 days'), ('jobs', '90 days'), ('rollups', '5 years'),
	('metric_samples', '30 days'), ('alerts', '90 days'), ('spans', '14 days'), ('revisions', '365 days')$$,
	'the defaults');

SELECT throws_ok(format('SELECT crabtel.set_retention(%s)', arguments), code, NULL, arguments || ' is refused')
FROM (VALUES
	($$'metrics', '1 day'$$, '22023'), ($$NULL, '1 day'$$, '22023'), ($$'runs', '0'$$, '22023'),
	($$'runs', '-1 day'$$, '22023'), ($$'runs', '-1 year +361 days'$$, '22023'), ($$'runs', '1001 years'$$, '22023'),
	($$'runs', NULL$$, '22023'), ($$'runs', '1 day', ''$$, '23514')
) AS refused (arguments, code);

-- One of everything, at each age in each workspace.
CREATE TABLE ages AS
SELECT workspace, days, workspace || days AS id, now() - days * interval '24 hours' AS ts
FROM unnest('{long,short,usual}'::text[]) AS workspace, unnest('{1,29,31,89,91,364,366,1900}'::int[]) AS days;

INSERT INTO crabtel.sandbox_metrics SELECT ts, workspace, 's', 1 FROM ages;
INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type) SELECT ts, workspace, id, 'sandbox.deleted' FROM ages;
INSERT INTO crabtel.boot_events (ts, workspace_id, boot_ms) SELECT ts, workspace, 1 FROM ages;
INSERT INTO crabtel.http_requests (ts, workspace_id, status) SELECT ts, workspace, 200 FROM ages;
INSERT INTO crabtel.audit_log (ts, workspace_id, action) SELECT ts, workspace, 'exec' FROM ages;
INSERT INTO crabtel.leases (id, workspace_id, state, created_at, ended_at) SELECT 'lease-' || id, workspace, 'released', ts, ts FROM ages;
INSERT INTO crabtel.runs (id, lease_id, state, started_at, ended_at) SELECT id, 'lease-' || id, 'succeeded', ts, ts FROM ages;
INSERT INTO crabtel.run_samples (run_id, load1) SELECT id, 1 FROM ages;
INSERT INTO crabtel_private.jobs (id, workspace_id, source, schema_version, started_at, first_seen_at, last_seen_at)
SELECT id, workspace, 'gempba', 1, ts, ts, ts FROM ages;
INSERT INTO crabtel_private.worker_frames (job_id, ts, worker_id, seq_no) SELECT id, ts, 1, 1 FROM ages;

INSERT INTO crabtel.leases (id, workspace_id, created_at) VALUES ('alive', 'busy', hours_ago(24 * 400));
INSERT INTO crabtel.runs (id, lease_id, started_at) VALUES ('unfinished', 'alive', hours_ago(24 * 400));

CREATE TABLE stores (name, relation, age, usual_days) AS VALUES
	('sandbox_metrics', 'crabtel.sandbox_metrics', 'ts', 90), ('sandbox_events', 'crabtel.sandbox_events', 'ts', 90),
	('boot_events', 'crabtel.boot_events', 'ts', 90), ('http_requests', 'crabtel.http_requests', 'ts', 30),
	('audit_log', '(SELECT * FROM crabtel.audit_log WHERE actor_type IS NULL) AS entries', 'ts', 365),
	('leases', 'crabtel.leases', 'ended_at', 90),
	('runs', 'crabtel.runs', 'ended_at', 90), ('jobs', 'crabtel_private.jobs', 'last_seen_at', 90);

SET ROLE test_admin;
SELECT count(crabtel.set_retention(name, keep, workspace))
FROM crabtel.retention AS rule (name, usual), (VALUES ('short', interval '2 days'), ('long', '1000 years'), ('usual', '1 hour')) AS own (workspace, keep)
WHERE name <> 'rollups' \gset
SELECT count(crabtel.set_retention(name, NULL, 'usual')) FROM crabtel.retention WHERE workspace_id = 'usual' \gset
CALL crabtel.expire();
CALL crabtel.expire();
RESET ROLE;

SELECT bag_eq(
	format($$SELECT workspace_id, %I FROM %s WHERE workspace_id <> 'busy'$$, age, relation),
	format($$SELECT workspace, ts FROM ages WHERE days < CASE workspace WHEN 'short' THEN 2 WHEN 'usual' THEN %s ELSE 9999 END$$, usual_days),
	name || ' keeps to the workspace''s own retention, or else the default')
FROM stores;
SELECT isnt_empty($$SELECT FROM crabtel.leases JOIN crabtel.runs ON lease_id = leases.id WHERE leases.id = 'alive'$$,
	'what has not ended does not expire');
SELECT is_empty($$SELECT job_id FROM crabtel_private.worker_frames EXCEPT SELECT id FROM crabtel_private.jobs$$, 'frames go with their job');
SELECT is_empty('SELECT run_id FROM crabtel.run_samples EXCEPT SELECT id FROM crabtel.runs', 'and samples with their run');

SELECT results_eq(
	$$SELECT workspace, sum(creates)::int, round(sum(sandbox_hours) * 30)::int
	FROM unnest('{long,short,usual}'::text[]) AS workspace, crabtel.usage_report(workspace, '-infinity') GROUP BY 1 ORDER BY 1$$,
	$$VALUES ('long', 8, 8), ('short', 7, 7), ('usual', 7, 7)$$, 'rollups last five years, or as long as their rows');
SELECT set_eq($$SELECT id FROM crabtel.sandboxes WHERE id ~ '^[a-z]+(366|1900)$'$$,
	ARRAY['long366', 'short366', 'usual366', 'long1900'], 'and so do deleted sandboxes');

INSERT INTO crabtel.audit_log (ts, workspace_id, action) SELECT hours_ago(72), 'short', 'exec' FROM generate_series(1, 10001);
INSERT INTO crabtel.sandbox_metrics SELECT hours_ago(72 + hour), 'short', 'many', 1 FROM generate_series(1, 450) AS hour;
CALL crabtel.expire();
SELECT is_empty($$SELECT ts FROM crabtel.audit_log WHERE workspace_id = 'short' AND ts < hours_ago(48)
	UNION ALL SELECT ts FROM crabtel.sandbox_metrics WHERE sandbox_id = 'many'$$, 'one call goes through all its batches');

SELECT throws_like(format(statement, 'crabtel_private.' || name), name || ' is append-only', 'after expire(), no ' || format(statement, name))
FROM stores, unnest('{DELETE FROM %s, UPDATE %s SET ts = now(), TRUNCATE %s}'::text[]) AS statement
WHERE age = 'ts' AND name <> 'sandbox_metrics';

SET ROLE test_admin;
SET crabtel_private.expiring = on;
SELECT throws_ok('DELETE FROM crabtel.audit_log', '42501', NULL, 'an admin cannot pass for expire()');
SET ROLE test_writer;
SELECT throws_ok(statement, '42501', NULL, 'a writer cannot ' || statement)
FROM unnest(ARRAY['CALL crabtel.expire()', 'CALL crabtel.rollup()', $$SELECT crabtel.set_retention('runs', '1 day', 'a')$$]) AS statement;

RESET ROLE;
DELETE FROM crabtel_private.retention WHERE name = 'spans' AND workspace_id IS NULL;
SET ROLE test_reader;
SELECT alike((SELECT detail FROM crabtel.doctor() WHERE item = 'retention' AND NOT ok), 'spans will not expire%',
	'doctor() names a retention that the dump of an older release would lack');

RESET ROLE;
SELECT * FROM finish();
ROLLBACK;
