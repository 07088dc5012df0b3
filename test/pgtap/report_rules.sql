-- The reports' rules, each on a case small enough to work out by eye.
\ir setup.psql
\ir history.psql

INSERT INTO crabtel.sandboxes (workspace_id, id, template, vcpus) VALUES ('a', 'box', 'python', 2);
INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes)
SELECT hours_ago(50) + second * interval '1 s', 'a', 'box', 50, 2 ^ 30, received
FROM (VALUES (-20, 100), (-10, 150), (0, 10), (10, 40), (1800, NULL)) AS samples (second, received);

SELECT results_eq(
	$$SELECT net_rx_bytes, net_rx_rate FROM crabtel.sandbox_series('a', 'box', hours_ago(51), hours_ago(49), '1 hour')$$,
	'VALUES (50::float8, 5::float8), (40, 2)', 'a counter that is reset on the edge of a bucket counts from zero');
SELECT is(round(sandbox_hours * 3600), 270::float8, 'a sample covers the time to the next, and 120 s at most')
FROM crabtel.usage_report('a', '-infinity', 'infinity');
SELECT results_eq(
	$$SELECT sandboxes_running, round(vcpu_hours * 3600)::int
	FROM crabtel.overview('a', hours_ago(50), hours_ago(50) + '4 min', '1 min')$$,
	'VALUES (1::bigint, 120), (0, 120), (0, 20), (0, 0)', 'cover reaches into buckets without a sample');
SELECT is_empty($$SELECT * FROM crabtel.overview('a', hours_ago(50), hours_ago(50))$$, 'an empty range has no bucket');
SELECT is(extract(isodow FROM bucket AT TIME ZONE 'UTC'), 1::numeric, 'weeks begin on Monday')
FROM crabtel.overview('a', hours_ago(50), hours_ago(49), '1 week');

INSERT INTO crabtel.leases (id, workspace_id) VALUES ('box', 'a');
INSERT INTO crabtel.runs (id, lease_id, command, state, exit_code, started_at, ended_at)
VALUES ('run', 'box', '{make,test}', 'failed', 2, hours_ago(50), hours_ago(49.75));
INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type, message)
VALUES (hours_ago(49.75), 'a', 'box', 'vm.died', 'out of memory'), (hours_ago(49.75), 'a', 'box', 'sandbox.deleted', NULL);
INSERT INTO crabtel.audit_log (ts, workspace_id, sandbox_id, action, actor_id, detail)
VALUES (hours_ago(50), 'a', 'box', 'exec', 'ada', 'make');
SELECT results_eq(
	$$SELECT kind, what, detail FROM crabtel.timeline('a', 'box', hours_ago(50), memory_points => 1)$$,
	$$VALUES ('audit', 'exec', 'by ada make'), ('run', 'started', 'run make test'), ('run', 'failed', 'run exit=2 make test'),
		('event', 'vm.died', 'out of memory'), ('event', 'sandbox.deleted', NULL),
		('memory', crabtel.format_bytes(1073741824), 'cpu=50.0%'),
		('audit', 'lease.create', 'by ' || current_user::text COLLATE "default" || ' ssh_port=22 state=active target=linux')$$,
	'a timeline has runs too, and keeps the order within an instant');

SELECT throws_like('SELECT * FROM crabtel.' || call, message, call || ' is refused')
FROM (VALUES
	($$overview('a', step => '1 month')$$, 'step cannot be given in months%'),
	($$overview('a', step => '0')$$, 'step must be from 1 millisecond%'),
	($$sandbox_series('a', 'box', step => '-1 hour')$$, 'step must be from 1 millisecond%'),
	($$overview('a', '-infinity')$$, 'the range has % buckets%'),
	($$overview('a', origin => 'infinity')$$, 'origin must be%'),
	($$sandbox_series('a', 'box', origin => '10001-01-01')$$, 'origin must be%'),
	($$usage_report('a', now(), hours_ago(1))$$, 'until is before since'),
	($$usage_report('a', group_by => NULL)$$, 'group_by must not be NULL'),
	($$boot_stats(NULL)$$, 'workspace_id must not be NULL'),
	($$timeline('', 'box')$$, 'a workspace id must have%')
) AS refused (call, message);

INSERT INTO crabtel.boot_events (ts, workspace_id, template, boot_ms)
VALUES (hours_ago(49.75), 'a', 'python', 100), (hours_ago(49.25), 'a', 'python', 100.5), (hours_ago(1), 'a', 'python', 40000);
SELECT count(crabtel.set_retention(name, '1 day')) FROM unnest('{sandbox_metrics,boot_events}'::text[]) AS name \gset
CALL crabtel.rollup();
CALL crabtel.expire();
SELECT results_eq(
	$$SELECT bucket, samples FROM crabtel.sandbox_series('a', 'box', hours_ago(51), hours_ago(49), '1 min')$$,
	$$VALUES (hours_ago(50) - interval '1 min', 2::bigint), (hours_ago(50), 2), (hours_ago(49.5), 1)$$,
	'an expired hour counts at its first sample, but for what came after the sandbox''s end');
SELECT results_eq(
	$$SELECT creates FROM crabtel.overview('a', hours_ago(50), hours_ago(49), '15 min')$$,
	'VALUES (0::bigint), (2), (0), (0)', 'or its first boot');

INSERT INTO crabtel.sandboxes (workspace_id, id, template, status)
VALUES ('b', '1', 'go', 'paused'), ('b', '2', 'go', 'paused'), ('b', '3', 'go', 'deleted'), ('b', '4', NULL, NULL);
CREATE VIEW exposed AS SELECT line FROM string_to_table(crabtel.prometheus(), E'\n') AS line;
SELECT results_eq($$SELECT line FROM exposed WHERE line LIKE 'crabtel_sandboxes{workspace="b"%'$$, ARRAY[
	'crabtel_sandboxes{workspace="b",template="",status="unknown"} 1',
	'crabtel_sandboxes{workspace="b",template="go",status="paused"} 2'
], 'prometheus() counts the sandboxes that are not deleted');
SELECT results_eq(
	$$SELECT replace(substr(line, 31), 'workspace="a",template="python"', '') FROM exposed WHERE line LIKE 'crabtel_boot%'$$,
	ARRAY[
		'bucket{,le="0.01"} 0', 'bucket{,le="0.025"} 0', 'bucket{,le="0.05"} 0', 'bucket{,le="0.1"} 1',
		'bucket{,le="0.2"} 2', 'bucket{,le="0.5"} 2', 'bucket{,le="1"} 2', 'bucket{,le="2.5"} 2', 'bucket{,le="5"} 2',
		'bucket{,le="10"} 2', 'bucket{,le="30"} 2', 'bucket{,le="+Inf"} 3', 'sum{} 40.2005', 'count{} 3'
	],
	'and its histogram of boots does not fall when they expire');

INSERT INTO crabtel.boot_events (ts, workspace_id, template, boot_ms)
SELECT hours_ago(1), 'extreme', 'tiny', unnest('{5e-324,0,0}'::float8[]);
INSERT INTO crabtel.sandboxes (workspace_id, id, vcpus) VALUES ('extreme', 'huge', 5e-324);
INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct, mem_bytes)
SELECT hours_ago(1) + second * interval '1 s', 'extreme', 'huge', 1e8, 9223372036854775807 FROM generate_series(1, 3) AS second;
SELECT lives_ok('SELECT * FROM crabtel.' || call, 'extreme figures do not break ' || call)
FROM unnest(ARRAY[
	'prometheus()', $$boot_stats('extreme')$$, $$overview('extreme')$$, $$usage_report('extreme', hours_ago(2))$$,
	$$sandbox_series('extreme', 'huge', hours_ago(2))$$, $$timeline('extreme', 'huge', hours_ago(2))$$
]) AS call;

SELECT * FROM finish();
ROLLBACK;
