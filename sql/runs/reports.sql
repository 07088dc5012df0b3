-- Takes the reports of the crabtel command.  Each is whole, so any may be lost, repeated or late.
--
-- The private functions run as the owner, for the role that report_run() names.

-- The lease with this id or slug that a role may use, or NULL.  "workspace" may be NULL for any.
CREATE FUNCTION crabtel_private.find_runner(role oid, workspace text, name text) RETURNS crabtel.leases
LANGUAGE sql STABLE
RETURN (
	SELECT lease
	FROM crabtel.leases AS lease
	WHERE (id = name OR slug = name) AND coalesce(workspace_id = workspace, true)
		AND crabtel_private.may_use_workspace(role, workspace_id)
	ORDER BY id = name AND provider IS DISTINCT FROM 'runner' DESC, ended_at DESC NULLS FIRST,
		workspace_id = crabtel_private.home_workspace(role) DESC, id
	LIMIT 1
);

-- A runner needs no registration.  Its name may be another workspace's id, so it gets that as its slug.
CREATE FUNCTION crabtel_private.lease_for_runner(role oid, workspace text, name text) RETURNS crabtel.leases
LANGUAGE plpgsql AS $$
DECLARE
	home CONSTANT text := coalesce(workspace, crabtel_private.home_workspace(role));
	lease crabtel.leases := crabtel_private.find_runner(role, workspace, name);
	new_id text := name;
BEGIN
	WHILE lease.id IS NULL LOOP
		IF NOT crabtel_private.may_use_workspace(role, home) THEN
			RAISE insufficient_privilege USING
				MESSAGE = format('permission denied for workspace "%s"', home),
				HINT = 'An admin can give it with crabtel.grant_workspace().';
		END IF;
		INSERT INTO crabtel.leases (id, slug, workspace_id, provider) VALUES (new_id, name, home, 'runner') ON CONFLICT DO NOTHING;
		lease := crabtel_private.find_runner(role, home, name);
		new_id := left(name, 60) || '-' || right(gen_random_uuid()::text, 8);
	END LOOP;

	UPDATE crabtel.leases SET state = 'active' WHERE id = lease.id AND provider = 'runner' AND host IS NULL AND state = 'expired';
	RETURN lease;
END
$$;

-- Returns what is wrong with a report, or NULL.  The table's constraints see to the figures.
CREATE FUNCTION crabtel_private.report_problem(report jsonb) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN (report ->> 'run_id' ~ '^[!-~]{1,255}$') IS NOT TRUE THEN '"run_id" is missing, or is not up to 255 ASCII characters'
	WHEN (length(report ->> 'key') >= 16) IS NOT TRUE THEN '"key" is missing, or has under 16 characters'
	WHEN (octet_length(report ->> 'lease') BETWEEN 1 AND 255) IS NOT TRUE THEN '"lease" is missing, or has over 255 bytes'
	WHEN jsonb_typeof(report -> 'command') IS DISTINCT FROM 'array' THEN '"command" is not an array'
	WHEN num_nulls(report ->> 'started_at', report ->> 'wall_seconds', report ->> 'method') > 0 THEN
		'"started_at", "wall_seconds" or "method" is missing'
	WHEN report ->> 'started_at' !~ '^\d{4}-\d\d-\d\dT[\d:.]+(Z|[-+][\d:]+)$' THEN '"started_at" is not a time like 2026-05-07T07:42:18Z'
	WHEN jsonb_typeof(report -> 'labels') <> 'object' THEN '"labels" is not an object'
	WHEN jsonb_typeof(report -> 'processes') <> 'array' OR jsonb_path_exists(report, '$.processes[100]') THEN
		'"processes" is not an array of up to 100'
	WHEN octet_length(report::text) > 1024 * 1024 THEN 'it has over 1 MiB'
END;

-- A clock that is ahead would date the run in the future.
CREATE FUNCTION crabtel_private.reported_run(report jsonb) RETURNS crabtel.runs
LANGUAGE plpgsql AS $$
DECLARE
	wall CONSTANT interval := make_interval(secs => least((report ->> 'wall_seconds')::float8, 1e9));
	run crabtel.runs;
BEGIN
	run.id := report ->> 'run_id';
	run.command := ARRAY(SELECT jsonb_array_elements_text(report -> 'command'));
	run.labels := crabtel_private.listed_labels(report -> 'labels');
	run.started_at := least((report ->> 'started_at')::timestamptz, clock_timestamp() - wall);
	run.exit_code := (report ->> 'exit_code')::integer;
	run.ended_at := CASE WHEN run.exit_code IS NOT NULL THEN run.started_at + wall END;
	run.state := CASE WHEN run.exit_code = 0 THEN 'succeeded' WHEN run.exit_code <> 0 THEN 'failed' ELSE 'running' END;
	RETURN run;
END
$$;

CREATE FUNCTION crabtel_private.reported_figures(report jsonb) RETURNS crabtel_private.run_reports
LANGUAGE sql
RETURN jsonb_populate_record(NULL::crabtel_private.run_reports, report || jsonb_build_object(
	'key_hash', crabtel_private.hash_token(report ->> 'key'), 'heard_at', clock_timestamp(),
	'finished', report ->> 'exit_code' IS NOT NULL,
	'processes', (
		SELECT jsonb_agg(ROW(left(name, 64), processes, peak_memory_bytes, cpu_seconds)::crabtel_private.named_usage)
		FROM jsonb_populate_recordset(NULL::crabtel_private.named_usage, report -> 'processes')
	)
));

CREATE FUNCTION crabtel_private.store_run_report(role oid, workspace text, report jsonb) RETURNS jsonb
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
	problem CONSTANT text := crabtel_private.report_problem(report);
	run crabtel.runs;
	figures crabtel_private.run_reports;
	known record;
	lease crabtel.leases;
BEGIN
	IF problem IS NOT NULL THEN
		RAISE invalid_parameter_value USING MESSAGE = 'the report of a run is refused: ' || problem;
	END IF;
	run := crabtel_private.reported_run(report);
	figures := crabtel_private.reported_figures(report);

	IF NOT EXISTS (SELECT FROM crabtel.runs WHERE id = run.id) THEN
		lease := crabtel_private.lease_for_runner(role, workspace, report ->> 'lease');
		INSERT INTO crabtel.runs (id, lease_id, workspace_id, command, labels, state, exit_code, started_at, ended_at)
		VALUES (run.id, lease.id, lease.workspace_id, run.command, run.labels, run.state, run.exit_code, run.started_at, run.ended_at)
		ON CONFLICT DO NOTHING;
		IF FOUND THEN
			INSERT INTO crabtel_private.run_reports VALUES (figures.*);
			RETURN crabtel_private.answer_to_report(figures);
		END IF;
	END IF;

	-- The lock comes first, so that the second statement sees what its holder wrote.
	PERFORM FROM crabtel.runs WHERE id = run.id AND crabtel_private.may_use_workspace(role, workspace_id) FOR NO KEY UPDATE;
	SELECT finished, wall_seconds INTO known
	FROM crabtel_private.run_reports
	WHERE FOUND AND run_id = run.id AND key_hash = figures.key_hash;
	IF NOT FOUND THEN
		RAISE unique_violation USING MESSAGE = format('run "%s" exists, and was reported with another key', run.id);
	END IF;

	IF NOT known.finished AND (figures.finished OR figures.wall_seconds > known.wall_seconds) THEN
		DELETE FROM crabtel_private.run_reports WHERE run_id = run.id;
		INSERT INTO crabtel_private.run_reports VALUES (figures.*);
		UPDATE crabtel.runs
		SET state = run.state, exit_code = run.exit_code, started_at = run.started_at, ended_at = run.ended_at
		WHERE id = run.id AND (state = 'lost' OR figures.finished);
	END IF;
	RETURN crabtel_private.answer_to_report(figures);
END
$$;

CREATE FUNCTION crabtel_private.answer_to_report(figures crabtel_private.run_reports) RETURNS jsonb
LANGUAGE plpgsql AS $$
BEGIN
	-- A run that failed may have stopped anywhere, so it is not compared.
	RETURN jsonb_strip_nulls(jsonb_build_object('run_id', figures.run_id, 'comparison', (
		SELECT crabtel_private.comparison_line(id)
		FROM crabtel.runs AS run
		WHERE id = figures.run_id AND state = 'succeeded' AND EXISTS (SELECT FROM crabtel_private.good_runs_before(run, 1))
	)));
END
$$;

CREATE FUNCTION crabtel.report_run(report jsonb, workspace_id text DEFAULT NULL) RETURNS jsonb
LANGUAGE sql
RETURN crabtel_private.store_run_report(quote_ident(current_user)::regrole, workspace_id, report);
COMMENT ON FUNCTION crabtel.report_run IS
	'Store a report of the crabtel command; the workspace is usually that of its lease, or the role''s own';

CREATE INDEX leases_of_runners ON crabtel.leases (updated_at) WHERE provider = 'runner' AND ended_at IS NULL;

-- For the keeper.  A lost run ended, for all that we know, with its latest report.
CREATE FUNCTION crabtel_private.end_silent_runs(silence_ms bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	silent_since CONSTANT timestamptz := now() - silence_ms * interval '1 ms';
BEGIN
	UPDATE crabtel.runs
	SET state = 'lost', ended_at = started_at + make_interval(secs => wall_seconds)
	FROM crabtel_private.run_reports
	WHERE run_id = id AND id = ANY (ARRAY(
		SELECT id
		FROM crabtel.runs
		WHERE ended_at IS NULL AND (SELECT heard_at FROM crabtel_private.run_reports WHERE run_id = id) < silent_since
		FOR NO KEY UPDATE SKIP LOCKED
	));

	-- Most runners are gone after one job.  One that comes back gets its lease back.
	UPDATE crabtel.leases
	SET state = 'expired'
	WHERE id = ANY (ARRAY(
		SELECT id
		FROM crabtel.leases AS lease
		WHERE provider = 'runner' AND ended_at IS NULL AND host IS NULL AND updated_at < now() - interval '1 hour'
			AND NOT EXISTS (SELECT FROM crabtel.runs WHERE lease_id = lease.id AND ended_at IS NULL)
			AND NOT EXISTS (SELECT FROM crabtel.runs WHERE lease_id = lease.id AND ended_at > now() - interval '1 hour')
		LIMIT 200
		FOR NO KEY UPDATE SKIP LOCKED
	));
END
$$;

GRANT EXECUTE ON FUNCTION crabtel.report_run, crabtel_private.store_run_report TO crabtel_writer;
