\ir setup.psql
\ir gempba.psql

CREATE VIEW job_views AS
SELECT table_name::text AS name
FROM information_schema.columns
WHERE table_schema = 'crabtel' AND column_name = 'job_id' AND table_name <> 'controls';

-- Every row that the views show of a workspace's jobs, less the ids.
CREATE FUNCTION contents(workspace text) RETURNS TABLE (view_name text, shown jsonb) LANGUAGE plpgsql AS $$
DECLARE
	name text;
BEGIN
	RETURN QUERY
	SELECT 'jobs', to_jsonb(jobs) - 'id' - 'workspace_id' FROM crabtel.jobs WHERE workspace_id = workspace;
	FOR name IN TABLE job_views LOOP
		RETURN QUERY EXECUTE format(
			$query$SELECT %1$L, to_jsonb(%1$I) - 'job_id' FROM crabtel.%1$I
			WHERE job_id IN (SELECT id FROM crabtel.jobs WHERE workspace_id = $1)$query$, name
		) USING workspace;
	END LOOP;
END
$$;

CREATE FUNCTION center(pid integer, more jsonb DEFAULT '{}') RETURNS jsonb LANGUAGE sql
RETURN jsonb_build_object('topology', jsonb_build_object('identities', jsonb_build_array(
	jsonb_build_object('worker_id', 0, 'hostname', 'h', 'pid', pid) || more
)));

-- Schemas

SELECT is(load(workspace, replace(line, E'\n', '')), '1/0', 'reads ' || workspace)
FROM (VALUES
	('schema 1', '{"version":1,"ts":1778139720000,"elapsed_seconds":3,
		"topology":{"identities":[{"worker_id":1,"hostname":"h","pid":7,"allowed_cpu_ids":[0,2]}]},
		"workers":[{"worker_id":1,"seq_no":4,"worker_local_ms":9,"tasks_local_total":5,
			"idle_microseconds_per_worker":6,"edges_out":[{"to":2,"bytes":80,"count":3}]}],
		"nodes":[{"sentinel_worker_id":1,"sentinel_local_ms":9,"hostname":"h","net_aggregate":{"bytes_in":0}}]}'),
	('schema 2', '{"version":2,"run_id":"r","ts":1778139720000,"elapsed_seconds":3,"paused":false,"final":false,
		"topology":{"identities":[{"rank":1,"hostname":"h","pid":7,"allowed_cpu_ids":[0,2]}],
			"run":{"scheduler":"mpi","annotations":{"graph":"g1"}}},
		"ranks":[{"rank":1,"seq_no":4,"rank_local_ms":9,"tasks_started_total":5,"bytes_sent_total":80,
			"idle_microseconds_per_thread":6,"edges_out":[{"to":2,"bytes":80,"count":3}],"novel":[{}]}],
		"nodes":[{"sentinel_rank":1,"sentinel_local_ms":9,"hostname":"h"}]}'),
	('no version', '{"ts":1778139720000,"elapsed_seconds":3,
		"topology":{"identities":[{"worker_id":1,"hostname":"h","pid":7,"allowed_cpu_mask":5}]},
		"workers":[{"worker_id":1,"seq_no":4,"worker_local_ms":9,"tasks_local_total":5,
			"idle_microseconds_per_worker":6,"edges_out":[{"bytes":0,"count":0},null,{"bytes":80,"count":3}]}],
		"nodes":[{"sentinel_worker_id":1,"sentinel_local_ms":9,"hostname":"h"}]}')
) AS cases (workspace, line);

SELECT results_eq(
	$$SELECT workspace_id, schema_version, run_id, started_at, setup FROM crabtel.jobs ORDER BY 1$$,
	$$VALUES ('no version', 1, NULL, moment(-3), NULL::jsonb), ('schema 1', 1, NULL, moment(-3), NULL),
		('schema 2', 2, 'r', moment(-3), '{"scheduler":"mpi","annotations":{"graph":"g1"}}')$$,
	'a job has its schema, start and set-up');
SELECT bag_eq(
	format($$SELECT * FROM contents(%L) WHERE view_name NOT IN ('jobs', 'worker_totals')$$, workspace),
	$$SELECT * FROM contents('schema 1') WHERE view_name NOT IN ('jobs', 'worker_totals')$$,
	workspace || ' gives the same rows as schema 1')
FROM unnest('{schema 2,no version}'::text[]) AS workspace;
SELECT results_eq(
	$$SELECT worker_id::int, seq_no::int, tasks_local_total::int, idle_microseconds_per_worker::int, counters
	FROM crabtel.worker_totals WHERE job_id = job_in('schema 2')$$,
	$$VALUES (1, 4, 5, 6, '{"bytes_sent_total":80}'::jsonb)$$, 'schema 2 has further counters');
SELECT results_eq(
	$$SELECT from_worker::int, to_worker::int, bytes::int, count::int
	FROM crabtel.worker_edges WHERE job_id = job_in('no version')$$,
	$$VALUES (1, 2, 80, 3)$$, 'dense edges are indexed by their target, and empty ones are left out');

SELECT load('wide', broadcast(0, ARRAY[frame(0, 1, 18446744073709551615,
	'{"edges_out":[{"to":1,"bytes":18446744073709551615,"count":9223372036854775808}]}')])) \gset
SELECT results_eq(
	$$SELECT tasks_local_total, bytes, count
	FROM crabtel.worker_totals JOIN crabtel.worker_edges USING (job_id) WHERE job_id = job_in('wide')$$,
	$$VALUES (18446744073709551615, 18446744073709551615, 9223372036854775808)$$,
	'counters are unsigned and have 64 bits');

-- Rejects and limits

CREATE FUNCTION crowd(size integer) RETURNS jsonb[] LANGUAGE sql
RETURN ARRAY(SELECT frame(worker % 1024, 1, 0) FROM generate_series(0, size - 1) AS worker);

CREATE FUNCTION sockets(count integer) RETURNS jsonb LANGUAGE sql
RETURN jsonb_build_object('nodes', jsonb_build_array(jsonb_build_object(
	'hostname', 'h', 'sentinel_local_ms', 1,
	'sockets', ARRAY(SELECT jsonb_build_object('socket_id', id) FROM generate_series(1, count) AS id)
)));

CREATE TABLE bad_lines (behaviour, line, reason) AS VALUES
	('an unknown version', broadcast(1, '{}', '{"version":3}'), 'unknown GemPBA schema version 3'),
	('1,025 workers', broadcast(1, crowd(1025)), 'more than 1024 workers'),
	('worker 1024', broadcast(1, ARRAY[frame(1024, 1, 0)]), 'worker_id'),
	('an edge to worker 1024', broadcast(1, ARRAY[frame(0, 2, 0, '{"edges_out":[{"to":1024}]}')]), '1023'),
	('9 sockets in a frame', broadcast(1, '{}', sockets(9)), 'sockets.*8|8.*sockets'),
	('9 sockets in the topology', broadcast(1, '{}', jsonb_build_object('topology', sockets(9))), 'sockets.*8|8.*sockets'),
	('a counter of 65 bits', broadcast(1, ARRAY[frame(0, 2, 18446744073709551616)]), 'tasks_local_total'),
	('a negative counter', broadcast(1, ARRAY[frame(0, 2, -1)]), 'tasks_local_total'),
	('a frame without a number', broadcast(1, ARRAY[frame(0, 2, 0) - 'seq_no']), 'seq_no'),
	('another kind of record', E'{"ts":1778139720000}\n', 'not a GemPBA broadcast');

SELECT is(
	load(behaviour, broadcast(0, ARRAY[frame(0, 1, 0)]) || line || broadcast(2, ARRAY[frame(0, 3, 0)])),
	'2/1', behaviour || ' costs only its own line')
FROM bad_lines;
SELECT matches(rejects.line || ' ' || rejects.reason, '^2 .*(' || bad_lines.reason || ')', 'the reject names ' || behaviour)
FROM bad_lines
LEFT JOIN crabtel.rejects ON workspace_id = behaviour;

SELECT is(load('full', broadcast(0, crowd(1024), sockets(8))), '1/0', '1,024 workers and 8 sockets fit');
SELECT is(workers::int, 1024, 'and every worker is shown') FROM crabtel.job_summary WHERE job_id = job_in('full');

SELECT ceil(extract(epoch FROM now() - moment(0)))::int + 86400 AS tomorrow \gset
SELECT is(
	load('leap', broadcast(0, ARRAY[frame(0, 1, 0)], center(7)) || broadcast(:tomorrow, ARRAY[frame(0, 2, 0)], center(7))),
	'1/1', 'a line that leaps into the future is rejected');
SELECT load('leap', broadcast(2, ARRAY[frame(0, 3, 0)], center(7))) \gset
SELECT set_eq($$SELECT seq_no FROM crabtel.worker_frames WHERE job_id = job_in('leap')$$, '{1,3}'::bigint[],
	'and the ring goes on');
SELECT is(
	load('fast clock', broadcast(:tomorrow, ARRAY[frame(0, 1, 0)]) || broadcast(:tomorrow + 600, ARRAY[frame(0, 2, 0)])),
	'2/0', 'a clock that is ahead all along does no harm');

-- Repeats and restarts

SELECT load('repeats', string_agg(broadcast(second, ARRAY[frame(0, second / 2, second / 2), frame(1, 1, 0)],
	center(7, CASE WHEN second >= 4 THEN '{"primary_socket":1}' ELSE '{}' END::jsonb)), '' ORDER BY second))
FROM generate_series(0, 5) AS second \gset
SELECT results_eq(
	$$SELECT worker_id::int, seq_no::int, ts FROM crabtel.worker_frames WHERE job_id = job_in('repeats') ORDER BY 1, 2$$,
	$$VALUES (0, 0, moment(0)), (0, 1, moment(2)), (0, 2, moment(4)), (1, 1, moment(0))$$,
	'a repeated frame is stored once, with the time of its first line');
SELECT results_eq(
	$$SELECT ts FROM crabtel_private.job_topologies WHERE job_id = job_in('repeats') ORDER BY ts$$,
	ARRAY[moment(0), moment(4)], 'a topology is stored only when it changes');

-- The first run is seen from its second 0 to 5.
CREATE TABLE second_runs (behaviour, first_more, second, seq_no, more, jobs) AS VALUES
	('another center', center(7), 6, 7, center(8), 2),
	('the same pid with counts that start over', center(7), 9, 1, center(7) || '{"elapsed_seconds":0}', 2),
	('elapsed time that starts over', '{}', 9, 1, '{"elapsed_seconds":0}', 2),
	('frame numbers that start over', '{}', 9, 1, '{}', 2),
	('a run that began after the last line', '{}', 900, 60, '{"elapsed_seconds":60}', 2),
	('another run id', '{"version":2,"run_id":"r"}', 6, 7, '{"version":2,"run_id":"s"}', 2),
	('a gap in the lines', '{}', 900, 901, '{}', 1),
	('a topology that comes late', '{}', 6, 7, center(7), 1);
CREATE TABLE restarts AS
SELECT behaviour, jobs, (
	SELECT string_agg(broadcast(tick, ARRAY[frame(0, tick + 1, 100 * tick)], first_more), '' ORDER BY tick)
	FROM generate_series(0, 5) AS tick
) || broadcast(second, ARRAY[frame(0, seq_no, 10 * seq_no)], more) AS lines
FROM second_runs;

SELECT count(load(behaviour, lines)) FROM restarts \gset
SELECT is((SELECT count(*)::int FROM crabtel.jobs WHERE workspace_id = behaviour), jobs,
	behaviour || CASE jobs WHEN 1 THEN ' is the same job' ELSE ' is a new job' END)
FROM restarts;
SELECT results_eq($$SELECT state FROM crabtel.jobs WHERE workspace_id = 'another center' ORDER BY last_seen_at$$,
	ARRAY['ended', 'silent'], 'a restart ends the earlier job');

CREATE TABLE first_load AS SELECT behaviour, contents.* FROM restarts, contents(behaviour);
SELECT count(load(behaviour, lines)) FROM restarts \gset
SELECT bag_eq('SELECT behaviour, contents.* FROM restarts, contents(behaviour)', 'TABLE first_load',
	'loading the runs again changes nothing');

-- States

CREATE FUNCTION state_after(more jsonb) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
	PERFORM load('states', (jsonb_build_object('version', 2, 'run_id', 'r', 'elapsed_seconds', 1,
		'ts', (extract(epoch FROM clock_timestamp()) * 1000)::bigint) || more)::text);
	RETURN (SELECT state FROM crabtel.jobs WHERE workspace_id = 'states');
END
$$;
SELECT is(state_after('{"ranks":[{"rank":0,"seq_no":1}]}'), 'running', 'a job with a recent line is running');
SELECT is(state_after('{"paused":true}'), 'paused', 'a line with only a header pauses it');
SELECT is(state_after('{"paused":false,"ranks":[]}'), 'running', 'the next full one resumes it');
SELECT is(state_after('{"final":true,"ranks":[]}'), 'finished', 'and the final one finishes it');

-- Rates

SELECT load('a', string_agg(broadcast(second, ARRAY[
	frame(0, second, 0, '{"process_threads":0}'),
	frame(1, second, 100 * second, jsonb_build_object('idle_microseconds_per_worker', 250000 * second,
		'edges_out', jsonb_build_array(jsonb_build_object('to', 2, 'bytes', 64 * second, 'count', second)))),
	frame(2, second, 70 * second, jsonb_build_object('idle_microseconds_per_worker', 3000000 * second)),
	frame(3, second, 10 * second),
	frame(4, least(second, 2), 500 * least(second, 2)),
	frame(5, second, 1000 - second, jsonb_build_object('idle_microseconds_per_worker', 1000 - second))
], center(7) || jsonb_build_object('nodes', jsonb_build_array(
	jsonb_build_object('hostname', 'caged', 'sentinel_local_ms', second, 'mem_total_bytes', 1000,
		'mem_avail_bytes', 900, 'cgroup_mem_used_bytes', 15 * second, 'cgroup_mem_limit_bytes', 200),
	jsonb_build_object('hostname', 'free', 'sentinel_local_ms', second, 'mem_total_bytes', 1000,
		'mem_avail_bytes', 600, 'cgroup_mem_used_bytes', 50, 'cgroup_mem_limit_bytes', 0)
))), '' ORDER BY second))
FROM generate_series(1, 10) AS second \gset

SET ROLE test_reader;
SELECT results_eq(
	$$SELECT worker_id::int, tasks_per_second::numeric, idle_share::numeric, state FROM crabtel.worker_rates ORDER BY 1$$,
	$$VALUES (0, 0.0, 0.0, 'coordinator'), (1, 100, 0.25, 'working'), (2, 70, 1, 'working'),
		(3, 10, 0, 'straggling'), (4, 500, 0, 'silent'), (5, NULL, NULL, 'working')$$,
	'workers have rates and states; idle share is capped, and a counter that falls gives no rate');
SELECT results_eq(
	$$SELECT workers::int, silent::int, straggling::int, tasks_per_second::int, round(imbalance::numeric, 2)
	FROM crabtel.job_summary$$,
	$$VALUES (6, 1, 1, 180, 1.67)$$, 'the summary leaves out the coordinator and the silent');
SELECT results_eq($$SELECT from_worker::int, to_worker::int, bytes::int, count::int FROM crabtel.worker_edges$$,
	$$VALUES (1, 2, 640, 10)$$, 'edges are the latest totals');
SELECT results_eq($$SELECT hostname, memory_percent::int, memory_scope FROM crabtel.job_hosts ORDER BY 1$$,
	$$VALUES ('caged', 75, 'cgroup'), ('free', 40, 'host')$$, 'memory is set against the cgroup limit, if any');
RESET ROLE;
SELECT is_empty($$SELECT FROM crabtel.worker_trend WHERE tasks_per_second < 0 OR idle_share NOT BETWEEN 0 AND 1$$,
	'no trend has a negative rate, or an idle share past 1');

SELECT load('slowed', string_agg(broadcast(second, ARRAY[frame(0, least(second, 3), 0), frame(1, least(second, 3), 0)],
	jsonb_build_object('nodes', ARRAY[jsonb_build_object('hostname', 'h', 'sentinel_local_ms', second)])), '' ORDER BY second))
FROM generate_series(1, 20) AS second \gset
SELECT is(silent::int, 0, 'workers are not silent for reporting less often than their host')
FROM crabtel.job_summary WHERE job_id = job_in('slowed');

-- The ring: 21 minutes of lines.  Worker 1 and the host repeat each frame five times, and worker 2 dies.

CREATE TABLE sent AS
SELECT
	tick, 13 * tick AS second, worker, seq_no, seq_no * seq_no * (worker + 1) AS tasks,
	seq_no * 1000000 AS idle, seq_no % 7 * 10 AS cpu, 1000 + seq_no % 11 AS rss
FROM generate_series(0, 98) AS tick,
	LATERAL (VALUES (0, tick), (1, tick / 5), (2, least(tick, 8))) AS workers (worker, seq_no);

CREATE TABLE long_run AS
SELECT tick, broadcast(second,
	array_agg(frame(worker, seq_no, tasks, jsonb_build_object(
		'idle_microseconds_per_worker', idle, 'process_cpu_pct', cpu, 'process_rss_bytes', rss))),
	jsonb_build_object('nodes', ARRAY[
		jsonb_build_object('hostname', 'h', 'sentinel_local_ms', tick / 5, 'mem_avail_bytes', 1000 - tick / 5)
	])) AS line
FROM sent
GROUP BY tick, second;

CREATE FUNCTION load_long_run(workspace text, lines_a_call integer) RETURNS bigint LANGUAGE sql
RETURN (
	SELECT count(load(workspace, lines))
	FROM (
		SELECT string_agg(line, '' ORDER BY tick) FROM long_run GROUP BY tick / lines_a_call ORDER BY min(tick)
	) AS calls (lines)
);

CREATE TABLE new_frames AS SELECT DISTINCT ON (worker, seq_no) * FROM sent ORDER BY worker, seq_no, tick;

-- A minute is measured from the last frame before it, or else from its own first.
CREATE TABLE naive_trend AS
SELECT
	moment(minute * 60), worker, last.tasks,
	round((last.tasks - before.tasks)::numeric / nullif(last.second - before.second, 0), 6) AS rate,
	round((last.idle - before.idle) / 1e6 / nullif(last.second - before.second, 0), 6) AS idle,
	minutes.cpu, minutes.rss, frames
FROM (
	SELECT
		second / 60 AS minute, worker, greatest(min(seq_no) - 1, 0) AS before_seq_no, max(seq_no) AS last_seq_no,
		round(avg(cpu), 6) AS cpu, max(rss) AS rss, count(*) AS frames
	FROM new_frames
	GROUP BY 1, 2
) AS minutes
JOIN new_frames AS last USING (worker)
JOIN new_frames AS before USING (worker)
WHERE last.seq_no = last_seq_no AND before.seq_no = before_seq_no;

SELECT count(load_long_run('by ' || size, size)) FROM unnest('{1,7,100}'::int[]) AS size \gset
SELECT bag_eq(
	format($$SELECT minute, worker_id::int, tasks_local_total::int, round(tasks_per_second::numeric, 6) AS rate,
		round(idle_share::numeric, 6) AS idle, round(cpu_pct::numeric, 6) AS cpu, peak_rss_bytes::int, frames
	FROM crabtel.worker_trend WHERE job_id = %L$$, job_in('by ' || size)),
	'TABLE naive_trend', format('the trend is that of all frames, with %s lines a call', size))
FROM unnest('{1,7,100}'::int[]) AS size;
SELECT bag_eq($$SELECT * FROM contents('by 1')$$, $$SELECT * FROM contents('by 100')$$,
	'no view depends on how lines were split into calls');
SELECT bag_eq(
	$$SELECT minute, least_mem_avail_bytes::int FROM crabtel.node_trend WHERE job_id = job_in('by 7')$$,
	$$SELECT moment(second / 60 * 60), min(1000 - seq_no) FROM new_frames WHERE worker = 1 GROUP BY 1$$,
	'a host has a trend too');
SELECT bag_eq(
	$$SELECT worker_id::int, seq_no::int FROM crabtel.worker_frames WHERE job_id = job_in('by 1')$$,
	$$SELECT worker, seq_no FROM new_frames WHERE second > 13 * 98 - 600$$, 'the ring has the last ten minutes');
SELECT is(min(ts), moment(13 * 55), 'so has the ring of a host') FROM crabtel.node_frames WHERE job_id = job_in('by 1');
SELECT results_eq(
	$$SELECT tasks_local_total::int, state
	FROM crabtel.worker_totals JOIN crabtel.worker_rates USING (job_id, worker_id)
	WHERE job_id = job_in('by 1') AND worker_id = 2$$,
	$$VALUES (192, 'silent')$$, 'the totals of a dead worker outlive the ring');

SELECT load_long_run('by 7', 1) \gset
SELECT bag_eq($$SELECT * FROM contents('by 7')$$, $$SELECT * FROM contents('by 100')$$,
	'loading again does not bring back a frame that has left the ring');

-- Access

CREATE FUNCTION jobs_shown(view_name text) RETURNS text[] LANGUAGE plpgsql AS $$
DECLARE
	ids text[];
BEGIN
	EXECUTE format('SELECT array_agg(DISTINCT job_id) FROM crabtel.%I', view_name) INTO ids;
	RETURN ids;
END
$$;
GRANT SELECT ON job_views TO test_reader;
SELECT job_in('a') AS own_job, job_in('by 1') AS long_job \gset

SET ROLE test_reader;
SELECT is(jobs_shown(name), ARRAY[:'own_job'], name || ' shows a reader its own workspace alone') FROM job_views;
SELECT results_eq('SELECT workspace_id FROM crabtel.jobs', ARRAY['a'], 'and so does jobs');
SELECT throws_ok('DELETE FROM crabtel.jobs', '42501', NULL, 'a reader cannot delete a job');

SET ROLE test_writer;
SELECT is(load('a', broadcast(11, '{}', '{"workspace_id":"b"}')), '0/1', 'a line cannot name a foreign workspace');
DELETE FROM crabtel.jobs;
RESET ROLE;
SELECT results_eq($$SELECT job_in('a'), job_in('by 1')$$, format('VALUES (NULL::text, %L)', :'long_job'),
	'a writer deletes its own jobs alone');

DELETE FROM crabtel.jobs WHERE id = :'long_job';
SELECT is_empty(
	format('SELECT FROM crabtel_private.%I WHERE job_id IN (%L, %L)', table_name, :'own_job', :'long_job'),
	'a deleted job leaves nothing in ' || table_name)
FROM information_schema.columns
WHERE table_schema = 'crabtel_private' AND column_name = 'job_id';

SELECT * FROM finish();
ROLLBACK;
