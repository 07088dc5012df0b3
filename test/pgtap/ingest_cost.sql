-- Small input must not cost much time or memory, whatever its shape.
\ir setup.psql
SET client_min_messages = warning;
SET statement_timeout = '60s';

SELECT results_eq($$SELECT * FROM crabtel.ingest('gempba', repeat(E' {\n', 300000) || '{"ts":1778139738000,"paused":true}')$$,
	'VALUES (1::bigint, 300000::bigint)', 'lines that each open an object are not each scanned to the end');

SELECT results_eq($$SELECT * FROM crabtel.ingest('pandastack', '[{"id":"a","x":{' || repeat('"\n":0,', 300000) || '"y":0}}]')$$,
	'VALUES (1::bigint, 0::bigint)', 'keys with escapes take little memory');

SELECT results_eq($$SELECT * FROM crabtel.ingest('gempba', '{"ts":1778139738000,"workers":[{' || repeat('"edges_out":[],', 700000)
		|| E'"worker_id":0,"seq_no":1}]}\n{"ts":1778139738000,"paused":true}', source => 'parts')$$,
	'VALUES (1::bigint, 1::bigint)', 'a record of too many parts is rejected alone');
SELECT matches(reason, 'too many parts.* 256 MiB', 'and the limit is named') FROM crabtel.rejects WHERE source = 'parts';

CREATE TABLE memory_at_job (bytes numeric);
CREATE FUNCTION note_memory() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO public.memory_at_job
	SELECT sum(used_bytes) FROM pg_backend_memory_contexts WHERE name LIKE 'crabtel %';
	RETURN NULL;
END
$$;
CREATE TRIGGER note_memory AFTER INSERT ON crabtel_private.jobs FOR EACH ROW EXECUTE FUNCTION note_memory();

SELECT crabtel.ingest('gempba', string_agg(format('{"ts":%s,"paused":true,"elapsed_seconds":%s}', 1778139738 + i, 1000 - i), E'\n'),
	source => 'restarts')
FROM generate_series(1, 100) AS i \gset
SELECT is(count(*), 100::bigint, 'each restart of a center is a job') FROM memory_at_job;
SELECT cmp_ok((max(bytes) - min(bytes)) / 100, '<', 4096::numeric, 'and those that are done with leave few bytes behind') FROM memory_at_job;

-- How many rows of the jobs' table it takes to load so many restarts.
CREATE FUNCTION jobs_read(restarts integer, more text) RETURNS numeric LANGUAGE plpgsql AS $$
DECLARE
	before CONSTANT bigint := (SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_all_tables WHERE relname = 'jobs');
BEGIN
	PERFORM crabtel.ingest('gempba', string_agg(format(
		'{"ts":%s,"paused":true,"elapsed_seconds":%s%s}', 1778139738 + i, 1000 - i, replace(more, '#', i::text)
	), E'\n'), source => restarts || more)
	FROM generate_series(1, restarts) AS i;
	ASSERT (SELECT count(*) FROM crabtel_private.jobs WHERE source = restarts || more) = restarts;
	RETURN (SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_all_tables WHERE relname = 'jobs') - before;
END
$$;

DROP TRIGGER note_memory ON crabtel_private.jobs;
SELECT cmp_ok(jobs_read(600, more) / jobs_read(60, more), '<', 15.0, 'ten times the jobs take about ten times the reading: ' || told)
FROM (VALUES
	('by their counts', ''), ('by their ids', ',"version":2,"run_id":"#"'),
	('by their centers', ',"topology":{"identities":[{"worker_id":0,"hostname":"h","pid":#}]}')
) AS restarts (told, more);

SELECT * FROM finish();
ROLLBACK;
