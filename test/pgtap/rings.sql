\ir setup.psql

INSERT INTO crabtel.leases (id, slug) VALUES ('one', 'first'), ('two', NULL);

CREATE FUNCTION sample_at(step integer, memory bigint DEFAULT 1) RETURNS jsonb LANGUAGE sql
RETURN jsonb_build_object(
	'capturedAt', timestamptz '2026-05-07 00:00Z' + step * interval '1 s', 'load1', step, 'memoryUsedBytes', memory);

CREATE FUNCTION loads(lease text) RETURNS SETOF integer LANGUAGE sql AS $$
	SELECT (sample -> 'load1')::integer
	FROM jsonb_array_elements(crabtel.lease_json(lease) -> 'telemetryHistory') AS sample
$$;

SELECT setseed(0.5) \gset
SELECT count(crabtel.record_sample('first', sample_at(step)))
FROM (SELECT step FROM generate_series(1, 100) AS step ORDER BY random()) AS shuffled \gset
SELECT results_eq($$SELECT loads('one')$$, 'SELECT generate_series(41, 100)',
	'a ring holds the newest samples, ascending, in whatever order they came');

SELECT crabtel.record_sample('one', sample_at(100, 7)) \gset
SELECT results_eq(
	$$SELECT memory_used_bytes, (SELECT count(*) FROM loads('one')) FROM crabtel.lease_status WHERE id = 'one'$$,
	'VALUES (7::bigint, 60::bigint)', 'the same instant replaces the earlier sample');

SELECT crabtel.record_sample('one', sample_at(50, 9)) \gset
SELECT is(crabtel.lease_json('one') #> '{telemetry,load1}', '100', 'a late sample does not become the latest');

INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
SELECT 'two', timestamptz '2026-05-06 00:00Z' + step / 2 * interval '1 s', step
FROM generate_series(0, 999) AS step;
SELECT results_eq($$SELECT loads('two')$$, 'SELECT generate_series(881, 999, 2)',
	'one statement may bring repeats, and more than a ring');

UPDATE crabtel.lease_samples SET lease_id = 'one' WHERE lease_id = 'two';
SELECT results_eq($$SELECT loads('one')$$, 'SELECT generate_series(41, 100)', 'rows moved into a ring are trimmed');

SELECT crabtel.start_run('first', '{make}') AS run \gset
SELECT matches(:'run'::text, '^run_[0-9a-f]{12}$', 'a run id is spelt as Crabbox does');
SELECT is(crabtel.run_json(:'run') ? 'telemetry', false, 'a run without samples has no telemetry');

SELECT count(crabtel.record_run_sample(:'run', sample_at(step, CASE step WHEN 2 THEN 4096 ELSE 1024 END)))
FROM generate_series(1, 100) AS step \gset
SELECT is(jsonb_array_length(crabtel.run_json(:'run') #> '{telemetry,samples}'), 60, 'a run has a ring');
SELECT is(crabtel.run_json(:'run') #> '{telemetry,start,load1}', '1', 'the first sample outlives it');
SELECT is(peak_memory_used_bytes, 4096::bigint, 'and so does the peak') FROM crabtel.runs;
SELECT is(crabtel.history_line(:'run'), 'resources=load=100.00', 'there is no delta before the end');

SELECT crabtel.finish_run(:'run', 0, jsonb_build_object('end', sample_at(200, 1024))) \gset
SELECT ended_at FROM crabtel.runs \gset
SELECT is(crabtel.history_line(:'run'), 'resources=load=200.00 mem_delta=0B', 'a zero delta has no sign');

SELECT crabtel.finish_run(:'run', 0, jsonb_build_object('end', sample_at(150), 'samples', 'junk')) \gset
SELECT results_eq(
	$$SELECT state, ended_at, end_snapshot -> 'load1' FROM crabtel.runs$$,
	format($$VALUES ('succeeded', %L::timestamptz, '200'::jsonb)$$, :'ended_at'),
	'finishing again keeps the time and the newer snapshot');

SELECT crabtel.start_run('one') AS batch \gset
SELECT crabtel.finish_run(:'batch', 2, jsonb_build_object(
	'samples', (SELECT jsonb_agg(sample_at(step)) || '[{}, 5]' FROM generate_series(99, 3, -1) AS step))) \gset
SELECT results_eq(
	format($$SELECT run ->> 'state', run #> '{telemetry,start,load1}', jsonb_array_length(run #> '{telemetry,samples}')
		FROM crabtel.run_json(%L) AS run$$, :'batch'),
	$$VALUES ('failed', '3'::jsonb, 60)$$, 'the earliest of a batch becomes the start');

UPDATE crabtel.leases SET state = 'released' WHERE id = 'one';
SELECT is(crabtel.lease_id('first'), 'one', 'the slug of an ended lease still works');
INSERT INTO crabtel.leases (id, slug) VALUES ('three', 'first');
SELECT is(crabtel.lease_id('first'), 'three', 'until a new lease takes it');
INSERT INTO crabtel.leases (id, slug, workspace_id) VALUES ('four', 'first', 'b');
SELECT throws_ok($$SELECT crabtel.lease_id('first')$$, 'P0003', NULL, 'an ambiguous slug is refused');

SELECT throws_ok($$INSERT INTO crabtel.lease_samples (lease_id, load1) VALUES ('nobody', 1)$$, '23503', NULL,
	'a sample needs its lease');
SELECT throws_ok($$UPDATE crabtel.leases SET id = 'other' WHERE id = 'one'$$, 'an id cannot be changed');

DELETE FROM crabtel.leases;
SELECT is_empty('TABLE crabtel.lease_samples', 'samples go with their lease');
SELECT is(count(*), 2::bigint, 'runs stay') FROM crabtel.runs;
TRUNCATE crabtel.runs;
SELECT is_empty('TABLE crabtel.run_samples', 'truncating the runs empties their rings');

SELECT * FROM finish();
ROLLBACK;
