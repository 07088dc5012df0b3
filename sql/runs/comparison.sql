-- Is a run slower or fatter than usual, and what do commands cost?

-- Runs are of the same command if they have the same words, repository and job.
CREATE FUNCTION crabtel_private.command_key(workspace text, command text[], labels jsonb) RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN hash_array_extended(
	(ARRAY[workspace, labels ->> 'repository', labels ->> 'job'] || command[:]) COLLATE "C", 0
);

CREATE INDEX runs_of_command ON crabtel.runs (crabtel_private.command_key(workspace_id, command, labels), started_at)
WHERE state = 'succeeded';

CREATE TYPE crabtel_private.figure AS (place integer, name text, value double precision, noise double precision);

-- A change that is smaller than "noise" means nothing, whatever its percentage.
CREATE FUNCTION crabtel_private.figures_of(measured_run text) RETURNS SETOF crabtel_private.figure
LANGUAGE sql STABLE ROWS 7
BEGIN ATOMIC
	SELECT figure.*
	FROM crabtel.run_profiles
	CROSS JOIN LATERAL (VALUES
		(1, 'wall_seconds', wall_seconds, 0.1::float8),
		(2, 'peak_memory_bytes', peak_memory_bytes, 8 << 20),
		(3, 'cpu_seconds', cpu_user_seconds + cpu_system_seconds, 0.1),
		(4, 'cpu_user_seconds', cpu_user_seconds, 0.1),
		(5, 'cpu_system_seconds', cpu_system_seconds, 0.1),
		(6, 'read_bytes', read_bytes, 8 << 20),
		(7, 'written_bytes', written_bytes, 8 << 20)
	) AS figure
	WHERE run_id = measured_run;
END;

-- The measured runs of the same command that succeeded before this one, newest first.
-- Row-level security would keep the planner from that index, so this gives only ids, to look up under it.
CREATE FUNCTION crabtel_private.good_run_ids(run crabtel.runs, wanted integer) RETURNS SETOF text
LANGUAGE sql STABLE ROWS 20 SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
	SELECT id
	FROM crabtel.runs AS earlier
	WHERE crabtel_private.command_key(workspace_id, command, labels)
			= crabtel_private.command_key(run.workspace_id, run.command, run.labels)
		AND state = 'succeeded' AND started_at < run.started_at AND (workspace_id = run.workspace_id) IS TRUE
		AND (SELECT finished FROM crabtel.run_profiles WHERE run_id = earlier.id)
	ORDER BY started_at DESC
	LIMIT wanted;
END;

CREATE FUNCTION crabtel_private.good_runs_before(run crabtel.runs, wanted integer) RETURNS SETOF crabtel.runs
LANGUAGE sql STABLE ROWS 20
BEGIN ATOMIC
	SELECT * FROM crabtel.runs WHERE id = ANY (ARRAY(SELECT crabtel_private.good_run_ids(run, wanted)));
END;

-- Those that led up to a run, and the run itself: its branch, and any branch before that one began.
CREATE FUNCTION crabtel_private.lineage_of(run crabtel.runs) RETURNS SETOF crabtel.runs
LANGUAGE sql STABLE ROWS 50
BEGIN ATOMIC
	WITH recent AS (
		SELECT * FROM crabtel_private.good_runs_before(run, 100) UNION ALL SELECT (run).*
	), own AS (
		SELECT * FROM recent WHERE labels -> 'branch' IS NOT DISTINCT FROM run.labels -> 'branch'
	)
	TABLE own
	UNION ALL
	SELECT * FROM recent WHERE started_at < (SELECT min(started_at) FROM own);
END;

-- For each figure, the run at which it moved to the level that it has now.  That is the cut through the lineage
-- which leaves the least variance on both sides, if the move stands out from that variance and from the noise.
CREATE FUNCTION crabtel_private.changes_before(run crabtel.runs)
RETURNS TABLE (figure text, run_id text, commit text, percent double precision)
LANGUAGE sql STABLE ROWS 7
BEGIN ATOMIC
	WITH cuts AS (
		SELECT
			name, id, labels ->> 'commit' AS commit, noise,
			count(*) OVER before AS count_before, avg(value) OVER before AS mean_before,
			count(*) OVER since AS count_since, avg(value) OVER since AS mean_since, last_value(value) OVER since AS latest,
			var_pop(value) OVER before * count(*) OVER before + var_pop(value) OVER since * count(*) OVER since AS squares
		FROM crabtel_private.lineage_of(run) AS step, crabtel_private.figures_of(step.id)
		WHERE value IS NOT NULL
		WINDOW
			in_order AS (PARTITION BY name ORDER BY started_at, id),
			before AS (in_order ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING),
			since AS (in_order ROWS BETWEEN CURRENT ROW AND UNBOUNDED FOLLOWING)
	), best AS (
		SELECT DISTINCT ON (name) * FROM cuts WHERE count_before >= 2 ORDER BY name, squares
	)
	SELECT name, id, commit, 100 * (mean_since / nullif(mean_before, 0) - 1)
	FROM best
	WHERE abs(mean_since - mean_before) > greatest(noise, 0.15 * mean_before, 3 * sqrt(squares / (count_before + count_since - 2)))
		AND abs(latest - mean_since) < abs(latest - mean_before);
END;

CREATE FUNCTION crabtel_private.require_profile(run_id text, is_measured boolean) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF NOT is_measured THEN
		RAISE no_data_found USING
			MESSAGE = format('run "%s" was not measured', run_id),
			HINT = 'Only runs of the crabtel command have figures; see crabtel.run_profiles.';
	END IF;
	RETURN run_id;
END
$$;

CREATE FUNCTION crabtel_private.measured_run(wanted text) RETURNS crabtel.runs
LANGUAGE sql STABLE STRICT
BEGIN ATOMIC
	SELECT crabtel_private.existing_run(wanted);
	SELECT crabtel_private.existing_run(
		crabtel_private.require_profile(wanted, EXISTS (SELECT FROM crabtel.run_profiles WHERE run_id = wanted))
	);
END;

CREATE FUNCTION crabtel.compare_runs(run_id text, against text DEFAULT NULL)
RETURNS TABLE (
	figure text, value double precision, baseline double precision, change_percent double precision, baseline_runs bigint,
	since_run text, since_commit text, change_since_percent double precision
)
LANGUAGE sql STABLE ROWS 7
BEGIN ATOMIC
	WITH this AS MATERIALIZED (
		SELECT run FROM crabtel_private.measured_run(run_id) AS run
	), others AS (
		SELECT id FROM this, crabtel_private.good_runs_before(this.run, 20) WHERE against IS NULL
		UNION ALL
		SELECT id FROM crabtel_private.measured_run(against)
	), usual AS (
		SELECT name, percentile_cont(0.5) WITHIN GROUP (ORDER BY value) AS median, count(value) AS runs
		FROM others, crabtel_private.figures_of(id)
		GROUP BY name
	), changes AS (
		SELECT change.* FROM this, crabtel_private.changes_before(this.run) AS change WHERE against IS NULL
	)
	SELECT
		name, own.value, median, CASE WHEN own.value = median THEN 0 ELSE 100 * (own.value / nullif(median, 0) - 1) END,
		coalesce(runs, 0), changes.run_id, changes.commit, changes.percent
	FROM this
	CROSS JOIN crabtel_private.figures_of((this.run).id) AS own
	LEFT JOIN usual USING (name)
	LEFT JOIN changes ON changes.figure = name
	ORDER BY place;
END;
COMMENT ON FUNCTION crabtel.compare_runs IS
	'A run''s figures beside another''s, or the median of its command''s last 20 good runs; and since when each is as it is';

-- "wall +32% since 3f2a1b9, against 20 earlier runs", or NULL if there is nothing to compare with.
CREATE FUNCTION crabtel_private.comparison_line(compared_run text) RETURNS text
LANGUAGE sql STABLE
RETURN (
	WITH compared AS (
		SELECT
			place, baseline_runs, CASE figure WHEN 'peak_memory_bytes' THEN 'memory' ELSE split_part(figure, '_', 1) END AS name,
			CASE
				WHEN since_run IS NOT NULL THEN change_since_percent
				WHEN abs(change_percent) >= 15 AND abs(comparison.value - baseline) > noise THEN change_percent
			END AS percent,
			' since ' || coalesce(left(since_commit, 10), nullif(since_run, compared_run)) AS since
		FROM crabtel.compare_runs(compared_run) AS comparison
		JOIN crabtel_private.figures_of(compared_run) ON name = figure
		WHERE place <= 3 AND baseline_runs > 0
	)
	SELECT
		coalesce(
			string_agg(name || ' ' || to_char(percent, 'FMSG999999999999990') || '%' || coalesce(since, ''), ', ' ORDER BY place),
			'as usual'
		) || ', against ' || max(baseline_runs)::text || ' earlier run' || CASE WHEN max(baseline_runs) > 1 THEN 's' ELSE '' END
	FROM compared
);

-- The power of two that holds this much.
CREATE FUNCTION crabtel_private.size_for(needed double precision, smallest double precision) RETURNS bigint
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN 1::bigint << least(ceil(round(log(2, greatest(needed, smallest)::numeric), 9)), 62)::integer;

CREATE FUNCTION crabtel.command_costs(
	workspace_id text DEFAULT 'default', since timestamptz DEFAULT now() - interval '7 days', until timestamptz DEFAULT now()
) RETURNS TABLE (
	command text[], repository text, job text, runs bigint, failures bigint, oom_kills bigint, wall_hours double precision,
	cpu_hours double precision, median_wall_seconds double precision, peak_memory_bytes bigint, busy_cores double precision,
	needed_cpus bigint, needed_memory_bytes bigint, latest_run text
)
LANGUAGE sql STABLE ROWS 100
BEGIN ATOMIC
	WITH measured AS (
		SELECT
			run.id, run.command, run.labels ->> 'repository' AS repository, run.labels ->> 'job' AS job, run.state, run.started_at,
			report.oom_kills, wall_seconds, cpu_user_seconds + cpu_system_seconds AS cpu_seconds, report.peak_memory_bytes,
			(SELECT percentile_disc(0.9) WITHIN GROUP (ORDER BY cores) FROM unnest(cpu_series) AS cores) AS busy_cores
		FROM crabtel.runs AS run
		JOIN crabtel_private.run_reports AS report ON run_id = run.id
		WHERE run.workspace_id = command_costs.workspace_id AND started_at >= since AND started_at < until AND state <> 'running'
	), summed AS (
		SELECT
			command, repository, job, count(*) AS runs, count(*) FILTER (WHERE state <> 'succeeded') AS failures,
			sum(oom_kills) AS oom_kills, sum(wall_seconds) / 3600 AS wall_hours, sum(cpu_seconds) / 3600 AS cpu_hours,
			percentile_cont(0.5) WITHIN GROUP (ORDER BY wall_seconds) AS median_wall_seconds,
			max(peak_memory_bytes) AS peak_memory_bytes,
			round(percentile_disc(0.9) WITHIN GROUP (ORDER BY busy_cores)::numeric, 2)::float8 AS busy_cores,
			-- A run that was killed for its memory wanted more than it got.
			max(peak_memory_bytes * CASE WHEN oom_kills > 0 THEN 2 ELSE 1.25 END) AS wanted_memory,
			(array_agg(id ORDER BY started_at DESC))[1] AS latest_run
		FROM measured
		GROUP BY command, repository, job
	)
	SELECT
		command, repository, job, runs, failures, oom_kills, wall_hours, cpu_hours, median_wall_seconds, peak_memory_bytes,
		busy_cores, crabtel_private.size_for(busy_cores - 0.15, 1), crabtel_private.size_for(wanted_memory, 512 << 20), latest_run
	FROM summed
	ORDER BY wall_hours DESC, command, repository, job;
END;
COMMENT ON FUNCTION crabtel.command_costs IS 'What each measured command took in all, dearest first, and the runner that it needs';

GRANT EXECUTE ON FUNCTION
	crabtel.compare_runs, crabtel.command_costs, crabtel_private.command_key, crabtel_private.figures_of,
	crabtel_private.good_run_ids, crabtel_private.good_runs_before, crabtel_private.lineage_of, crabtel_private.changes_before,
	crabtel_private.require_profile, crabtel_private.measured_run, crabtel_private.comparison_line, crabtel_private.size_for
TO crabtel_reader;
