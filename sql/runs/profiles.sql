-- What the crabtel command has measured of a run.  contrib/cli/report.c writes its reports.

-- Each run's latest report.  A series has a value for each "step_seconds" from the run's start.
CREATE TABLE crabtel_private.run_reports (
	run_id text PRIMARY KEY,
	key_hash text NOT NULL,
	heard_at timestamptz NOT NULL,
	finished boolean NOT NULL,
	method text NOT NULL CONSTRAINT method_is_a_word CHECK (method ~ '^\w{1,32}$'),
	wall_seconds double precision NOT NULL CONSTRAINT wall_seconds_is_0_to_1e9 CHECK (wall_seconds BETWEEN 0 AND 1e9),
	peak_memory_bytes bigint,
	cpu_user_seconds double precision,
	cpu_system_seconds double precision,
	read_bytes bigint,
	written_bytes bigint,
	oom_kills integer,
	signal integer,
	host_cpus integer,
	host_memory_bytes bigint,
	step_seconds double precision CONSTRAINT step_seconds_is_1_ms_to_1e8 CHECK (step_seconds BETWEEN 0.001 AND 1e8),
	memory_series bigint[],
	cpu_series real[],
	peak_cpu_series real[],
	processes jsonb,
	CONSTRAINT figures_are_not_negative CHECK (0 <= least(
		peak_memory_bytes, cpu_user_seconds, cpu_system_seconds, read_bytes, written_bytes, oom_kills, signal, host_cpus,
		host_memory_bytes
	)),
	CONSTRAINT cpu_seconds_are_at_most_1e12 CHECK (greatest(cpu_user_seconds, cpu_system_seconds) <= 1e12),
	CONSTRAINT series_have_at_most_1024_values_in_range CHECK (
		greatest(cardinality(memory_series), cardinality(cpu_series), cardinality(peak_cpu_series)) <= 1024
		AND 0 <= ALL (memory_series) AND 0 <= ALL (cpu_series || peak_cpu_series) AND 1e6 >= ALL (cpu_series || peak_cpu_series)
	)
) WITH (fillfactor = 90);

CALL crabtel_private.restrict_rows(
	'crabtel_private.run_reports', 'EXISTS (SELECT FROM crabtel.runs WHERE id = run_id)'
);
SELECT pg_extension_config_dump('crabtel_private.run_reports', '');

CREATE FUNCTION crabtel_private.forget_run_reports() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF TG_OP = 'TRUNCATE' THEN
		DELETE FROM crabtel_private.run_reports;
	ELSE
		DELETE FROM crabtel_private.run_reports WHERE run_id = OLD.id;
	END IF;
	RETURN NULL;
END
$$;

CREATE TRIGGER forget_report AFTER DELETE ON crabtel.runs
FOR EACH ROW EXECUTE FUNCTION crabtel_private.forget_run_reports();
CREATE TRIGGER forget_all_reports AFTER TRUNCATE ON crabtel.runs
EXECUTE FUNCTION crabtel_private.forget_run_reports();

CREATE VIEW crabtel.run_profiles WITH (security_invoker) AS
SELECT
	run_id, method, wall_seconds, peak_memory_bytes, cpu_user_seconds, cpu_system_seconds, read_bytes, written_bytes,
	oom_kills, signal, finished, host_cpus, host_memory_bytes
FROM crabtel_private.run_reports;
COMMENT ON VIEW crabtel.run_profiles IS 'What the crabtel command measured of each run''s whole process tree';
COMMENT ON COLUMN crabtel.run_profiles.method IS 'cgroup, proc, or remote if only the time is known';
COMMENT ON COLUMN crabtel.run_profiles.peak_memory_bytes IS 'Anonymous and shared memory, without file cache';
COMMENT ON COLUMN crabtel.run_profiles.read_bytes IS 'From storage, as written_bytes is to it';
COMMENT ON COLUMN crabtel.run_profiles.oom_kills IS 'NULL if a kill may have been a neighbour''s';
COMMENT ON COLUMN crabtel.run_profiles.finished IS 'If not, the figures are those of the latest report';

CREATE TYPE crabtel_private.named_usage AS (
	name text, processes integer, peak_memory_bytes bigint, cpu_seconds double precision
);

CREATE VIEW crabtel.run_processes WITH (security_invoker) AS
SELECT run_id, named.*
FROM crabtel_private.run_reports, jsonb_populate_recordset(NULL::crabtel_private.named_usage, run_reports.processes) AS named;
COMMENT ON VIEW crabtel.run_processes IS 'The process names that used the most, of runs with --processes';
COMMENT ON COLUMN crabtel.run_processes.peak_memory_bytes IS 'Of all processes of that name at one time';

CREATE VIEW crabtel.run_series WITH (security_invoker) AS
SELECT
	run_id, started_at + make_interval(secs => (place - 1) * step_seconds) AS ts, step_seconds,
	point.peak_memory_bytes, point.cpu_cores, point.peak_cpu_cores
FROM crabtel_private.run_reports
JOIN crabtel.runs ON id = run_id
CROSS JOIN unnest(memory_series, cpu_series, peak_cpu_series)
	WITH ORDINALITY AS point (peak_memory_bytes, cpu_cores, peak_cpu_cores, place);
COMMENT ON VIEW crabtel.run_series IS 'Memory and CPU over the whole of each measured run, in up to 512 steps';

-- The run's own peak if it was measured, and else that of its box.
CREATE FUNCTION crabtel_private.peak_memory(run crabtel.runs) RETURNS bigint
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(
	(SELECT peak_memory_bytes FROM crabtel_private.run_reports WHERE run_id = (run).id), (run).peak_memory_used_bytes
);

GRANT SELECT ON crabtel.run_profiles, crabtel.run_processes, crabtel.run_series TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.peak_memory TO crabtel_reader;
