-- Reports of the crabtel command, and the answers that follow from them.
\ir setup.psql

CREATE FUNCTION report(id text, more jsonb DEFAULT '{}') RETURNS jsonb LANGUAGE sql
RETURN crabtel.report_run(jsonb_build_object(
	'run_id', id, 'key', md5(id), 'lease', 'runner', 'command', '{make}'::text[], 'method', 'proc',
	'started_at', now() - interval '1 hour', 'wall_seconds', 10
) || more);

CREATE FUNCTION standing(wanted text) RETURNS text LANGUAGE sql
RETURN (
	SELECT concat_ws(' ', state, exit_code, wall_seconds, ended_at - started_at)
	FROM crabtel.runs JOIN crabtel.run_profiles ON run_id = id WHERE id = wanted
);

-- A command's runs, a minute apart, with commits c1, c2 and so on.
CREATE FUNCTION history(name text, walls float8[], more jsonb DEFAULT '{}') RETURNS text LANGUAGE sql
RETURN (
	SELECT (array_agg(answer ->> 'comparison' ORDER BY n DESC))[1]
	FROM unnest(walls) WITH ORDINALITY AS run (wall, n), report(name || n, jsonb_build_object(
		'command', ARRAY[name], 'exit_code', 0, 'wall_seconds', wall, 'started_at', now() - interval '1 day' + n * interval '1 min',
		'labels', jsonb_build_object('commit', 'c' || n, 'branch', coalesce(more -> 'branches' ->> (n::integer - 1), 'main'))
	) || more) AS answer
);

CREATE ROLE ann IN ROLE crabtel_writer;
CREATE ROLE bob IN ROLE crabtel_writer;
CREATE ROLE nobody_yet IN ROLE crabtel_writer;
SELECT crabtel.grant_workspace('a', 'ann'), crabtel.grant_workspace('b', 'bob') \g /dev/null

-- In any order

SET ROLE ann;
SELECT report('one', '{"wall_seconds": 20}'), report('one', '{"wall_seconds": 10}') \g /dev/null
SELECT is(standing('one'), 'running 20', 'an older report changes nothing');
SELECT report('one', '{"wall_seconds": 25, "exit_code": 2}'), report('one', '{"wall_seconds": 30}') \g /dev/null
SELECT is(standing('one'), 'failed 2 25 00:00:25', 'nor does any after the last');
SELECT throws_ok($$SELECT report('one', '{"key": "another key, long enough", "exit_code": 0}')$$, '23505', NULL, 'only its key can report on a run');
SELECT report('ahead', jsonb_build_object('started_at', now() + interval '1 year', 'exit_code', 0)) \gset
SELECT ok(ended_at <= clock_timestamp(), 'a clock that is ahead dates no run in the future') FROM crabtel.runs WHERE id = 'ahead';
SELECT report('labelled', '{"labels": {"n": 1, "url": "https://me:hunter2@example.com/"}}') \gset
SELECT ok(labels ->> 'n' = '1' AND labels::text NOT LIKE '%hunter2%', 'labels are texts, and masked') FROM crabtel.runs WHERE id = 'labelled';

SELECT throws_like(format('SELECT report(''bad'', %L)', more), '%' || cause || '%', 'refused: ' || more)
FROM (VALUES
	('{"key": "short"}', '"key"'), ('{"lease": null}', '"lease"'), ('{"command": "make"}', '"command"'),
	('{"started_at": "01/02/2026"}', '"started_at"'), ('{"wall_seconds": null}', '"wall_seconds"'), ('{"wall_seconds": 1e99}', 'wall_seconds'),
	('{"labels": []}', '"labels"'), ('{"peak_memory_bytes": -1}', 'not_negative'), ('{"cpu_user_seconds": "NaN"}', 'cpu_seconds'),
	('{"cpu_series": [1e30]}', 'series'), ('{"processes": {}}', '"processes"'), ('{"processes": [{"processes": "x"}]}', 'integer')
) AS bad (more, cause);

-- Tenants

SET ROLE bob;
SELECT throws_ok($$SELECT report('one', '{"exit_code": 0}')$$, '23505', NULL, 'another workspace''s run is not reached, even with its key');
SELECT throws_ok($$SELECT crabtel.compare_runs('one')$$, 'P0002', NULL, 'nor compared');
SELECT report('bobs') \gset
SELECT results_eq('SELECT slug, id <> slug, provider FROM crabtel.leases', $$VALUES ('runner', true, 'runner')$$, 'a host of the same name gets a lease of its own');
SET ROLE nobody_yet;
SELECT throws_ok($$SELECT report('nobodys')$$, '42501', NULL, 'a role without a workspace reports nothing');
RESET ROLE;

-- Silence

UPDATE crabtel_private.run_reports SET heard_at = now() - interval '1 min' WHERE run_id IN ('one', 'bobs');
SELECT crabtel.start_run('runner') AS by_hand \gset
SELECT crabtel_private.end_silent_runs(45000) \gset
SELECT set_eq($$SELECT id FROM crabtel.runs WHERE state = 'lost'$$, ARRAY['bobs'], 'only a measured, running, silent run is lost');
SELECT is(standing('bobs'), 'lost 10 00:00:10', 'it ends with its latest report');
SELECT report('bobs', '{"wall_seconds": 90}') \gset
SELECT is(standing('bobs'), 'running 90', 'and runs again with the next');

SELECT report('bobs', '{"wall_seconds": 95, "exit_code": 0}') \gset
UPDATE crabtel.runs SET ended_at = now() - interval '2 hours' WHERE id = 'bobs';
UPDATE crabtel.leases SET updated_at = now() - interval '2 hours';
SELECT crabtel_private.end_silent_runs(45000) \gset
SELECT results_eq('SELECT workspace_id, state FROM crabtel.leases ORDER BY 1', $$VALUES ('a', 'active'), ('b', 'expired')$$,
	'a runner''s lease expires after an hour without runs');
SET ROLE bob;
SELECT report('back') \gset
SELECT results_eq('SELECT state FROM crabtel.leases', ARRAY['active'], 'and comes back with the next');

DELETE FROM crabtel.runs WHERE id = 'back';
RESET ROLE;
SELECT is_empty($$SELECT FROM crabtel_private.run_reports WHERE run_id = 'back'$$, 'figures go with their run');

-- Comparing

SET ROLE ann;
SELECT is(history('first', '{10}'), NULL, 'a first run has nothing to compare with');
SELECT is(history('steady', '{10,11,9,10,10.5}'), 'as usual, against 4 earlier runs', 'one like the others');
SELECT is(history('step', '{10,11,9,10,15,16,14}'), 'wall +50% since c5, against 6 earlier runs', 'a step names its commit');
SELECT results_eq(
	$$SELECT value, baseline, round(change_percent), baseline_runs, since_run, since_commit FROM crabtel.compare_runs('step7') WHERE figure = 'wall_seconds'$$,
	$$VALUES (14::float8, 10.5::float8, 33::float8, 6::bigint, 'step5', 'c5')$$, 'the baseline is the median of the runs before');
SELECT results_eq($$SELECT baseline, change_percent FROM crabtel.compare_runs('step5', 'step1') WHERE figure = 'wall_seconds'$$,
	'VALUES (10::float8, 50::float8)', 'or another run');
SELECT is(history('old', array_fill(10, '{10}') || array_fill(20, '{30}')), 'wall +100% since c11, against 20 earlier runs',
	'a step is still found once it has become usual');
SELECT is(history('faster', '{20,20,20,10}'), 'wall -50% since c4, against 3 earlier runs', 'so is one down');
SELECT is(history('mended', '{10,10,10,30,30,10}'), 'as usual, against 5 earlier runs', 'but not one that was undone');
SELECT is(history('noisy', '{10,20,8,22,9,19,12,21}'), 'wall +75%, against 7 earlier runs', 'noise is blamed on no commit');
SELECT is(history('brief', '{0.01,0.01,0.01,0.05}'), 'as usual, against 3 earlier runs', 'nor is a matter of milliseconds');
SELECT is(history('branch', '{10,10,10,20,10,20,10,20}', '{"branches": ["main", "main", "main", "x", "main", "x", "main", "x"]}'),
	'wall +100% since c4, against 7 earlier runs', 'another branch''s runs in between do not hide a step');

SELECT report('step-failed', '{"command": ["step"], "exit_code": 1, "wall_seconds": 1, "started_at": "2000-01-01T00:00:00Z"}'),
	report('step-other', '{"command": ["step"], "exit_code": 0, "labels": {"job": "other"}, "started_at": "2000-01-01T00:00:00Z"}') \g /dev/null
SELECT is(max(baseline_runs), 6::bigint, 'failed runs and other jobs are no baseline') FROM crabtel.compare_runs('step7');
SELECT throws_like(format('SELECT crabtel.compare_runs(%L)', :'by_hand'), '%was not measured', 'a run without figures says so');
SELECT throws_like($$SELECT crabtel.compare_runs('step7', 'nowhere')$$, '%"nowhere" does not exist', 'as does one that is not there');

-- Costs

SELECT report(id, jsonb_build_object(
	'command', ARRAY[command], 'exit_code', oom * 137, 'oom_kills', oom, 'wall_seconds', 1800, 'cpu_user_seconds', 2700,
	'cpu_system_seconds', 900, 'peak_memory_bytes', (gib * 2 ^ 30)::bigint, 'step_seconds', 1, 'cpu_series', cores
))
FROM (VALUES
	('cc1', 'cc', 0, 3, '{1,3,3}'::real[]), ('cc2', 'cc', 0, 3.5, '{1,2,3}'), ('cc3', 'cc', 0, 1, '{1,1,1}'), ('ld', 'ld', 1, 3, '{1.05}')
) AS runs (id, command, oom, gib, cores) \g /dev/null
SELECT results_eq(
	$$SELECT command, runs, failures, wall_hours, cpu_hours, needed_cpus, needed_memory_bytes >> 30 FROM crabtel.command_costs('a') LIMIT 2$$,
	$$VALUES ('{cc}'::text[], 3::bigint, 0::bigint, 1.5::float8, 3::float8, 4::bigint, 8::bigint), ('{ld}', 1, 1, 0.5, 1, 1, 8)$$,
	'the dearest commands come first, with the runner that they need');
SELECT is_empty($$SELECT crabtel.command_costs('b')$$, 'only in one''s own workspace');

SELECT matches(crabtel.portal('/portal/runs/step7'), 'median of 6 earlier runs.*\+33%.*href="/portal/runs/step5">c5<', 'the page of a run compares it');
SELECT matches(crabtel.portal('/portal/runs'), 'took longest.*>cc<.*4 CPU, 8.0GiB', 'and that of all runs has the costs');
SELECT matches(crabtel.portal('/portal/runs/ld'), 'OOM kill', 'a kill shows');

SELECT * FROM finish();
ROLLBACK;
