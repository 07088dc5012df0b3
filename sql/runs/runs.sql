-- Runs: commands on a lease, with the samples taken meanwhile.

CREATE TABLE crabtel.runs (
	id text PRIMARY KEY DEFAULT 'run_' || right(gen_random_uuid()::text, 12)
		CONSTRAINT id_has_1_to_255_bytes CHECK (octet_length(id) BETWEEN 1 AND 255),
	lease_id text,
	command text[] NOT NULL DEFAULT '{}',
	state text NOT NULL DEFAULT 'running'
		CONSTRAINT state_is_running_succeeded_failed_or_lost CHECK (state IN ('running', 'succeeded', 'failed', 'lost')),
	exit_code integer,
	started_at timestamptz NOT NULL DEFAULT clock_timestamp(),
	ended_at timestamptz,
	workspace_id text NOT NULL DEFAULT 'default'
		CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	label text,
	start_snapshot jsonb,
	end_snapshot jsonb,
	peak_memory_used_bytes bigint
		CONSTRAINT peak_is_not_negative CHECK (peak_memory_used_bytes >= 0),
	listed_by text,
	labels jsonb NOT NULL DEFAULT '{}' CONSTRAINT labels_is_an_object CHECK (jsonb_typeof(labels) = 'object'),
	CONSTRAINT times_are_finite CHECK (isfinite(started_at) AND isfinite(ended_at))
);
COMMENT ON TABLE crabtel.runs IS 'Commands run on leases; snapshots and peak outlive the ring';
COMMENT ON COLUMN crabtel.runs.state IS 'running, succeeded, failed, or lost if its client went silent';
COMMENT ON COLUMN crabtel.runs.peak_memory_used_bytes IS 'Of the whole box, by its samples; run_profiles has the run''s own';

CREATE INDEX runs_by_lease ON crabtel.runs (lease_id, ended_at);
CREATE INDEX runs_by_end ON crabtel.runs (ended_at);
CREATE INDEX runs_ended ON crabtel.runs (workspace_id, ended_at) WHERE ended_at IS NOT NULL;
CREATE INDEX runs_of_lease_by_start ON crabtel.runs (lease_id, started_at);
CREATE INDEX runs_by_start ON crabtel.runs (started_at);

CREATE FUNCTION crabtel_private.sanitize_snapshots() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_sanitize_snapshots';

-- A run is in the workspace of its lease.  It keeps the lease's id when that is deleted, and a
-- mirrored run may name a lease that was never listed.
CREATE FUNCTION crabtel_private.attach_run() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	lease_workspace CONSTANT text := (SELECT workspace_id FROM crabtel.leases WHERE id = NEW.lease_id);
BEGIN
	IF NEW.lease_id = '' THEN
		NEW.lease_id := NULL;
	ELSIF lease_workspace IS NULL AND NEW.listed_by IS NOT NULL THEN
		RETURN NEW;
	ELSIF lease_workspace IS NULL OR NEW.workspace_id NOT IN (lease_workspace, 'default') THEN
		RAISE foreign_key_violation USING
			MESSAGE = format('lease "%s" does not exist in the workspace of run "%s"', NEW.lease_id, NEW.id);
	ELSE
		NEW.workspace_id := lease_workspace;
	END IF;
	RETURN NEW;
END
$$;

CREATE TRIGGER attach BEFORE INSERT OR UPDATE OF lease_id, workspace_id ON crabtel.runs
FOR EACH ROW WHEN (NEW.lease_id IS NOT NULL AND NOT crabtel_private.is_restoring())
EXECUTE FUNCTION crabtel_private.attach_run();

-- Fill in what follows from the other columns.
CREATE FUNCTION crabtel_private.settle_run() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	NEW.labels := coalesce(NEW.labels, '{}');
	IF NEW.state = 'running' AND num_nonnulls(NEW.exit_code, NEW.ended_at) > 0 THEN
		NEW.state := CASE WHEN NEW.exit_code = 0 THEN 'succeeded' ELSE 'failed' END;
	END IF;
	IF NEW.state <> 'running' THEN
		NEW.ended_at := coalesce(NEW.ended_at, greatest(clock_timestamp(), NEW.started_at));
	END IF;

	NEW.peak_memory_used_bytes := greatest(
		NEW.peak_memory_used_bytes,
		(NEW.start_snapshot -> 'memoryUsedBytes')::bigint,
		(NEW.end_snapshot -> 'memoryUsedBytes')::bigint
	);
	RETURN NEW;
END
$$;

CREATE TRIGGER sanitize BEFORE INSERT OR UPDATE ON crabtel.runs
FOR EACH ROW EXECUTE FUNCTION crabtel_private.sanitize_snapshots('start_snapshot', 'end_snapshot');

CREATE TRIGGER settle BEFORE INSERT OR UPDATE ON crabtel.runs
FOR EACH ROW EXECUTE FUNCTION crabtel_private.settle_run();

CREATE TRIGGER announce AFTER INSERT OR UPDATE OF lease_id, state, exit_code, ended_at ON crabtel.runs
EXECUTE FUNCTION crabtel_private.announce_change();

CALL crabtel_private.restrict_rows('crabtel.runs');
SELECT pg_extension_config_dump('crabtel.runs', '');

CREATE TABLE crabtel.run_samples (
	run_id text,
	LIKE crabtel_private.sample,
	PRIMARY KEY (run_id, captured_at)
);
COMMENT ON TABLE crabtel.run_samples IS 'The newest crabtel.ring_size samples of each run';

CALL crabtel_private.make_ring('run_samples', 'runs');
CALL crabtel_private.restrict_rows(
	'crabtel.run_samples', 'EXISTS (SELECT FROM crabtel.runs WHERE id = run_id)'
);

-- Keep what must outlive the ring.  Row-level security has already passed the rows in "written".
CREATE FUNCTION crabtel_private.summarize_run_samples() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	WITH summary AS (
		SELECT DISTINCT ON (run_id)
			run_id,
			ROW(written.*)::crabtel.run_samples AS earliest,
			max(memory_used_bytes) OVER (PARTITION BY run_id) AS peak
		FROM written
		ORDER BY run_id, captured_at
	)
	UPDATE crabtel.runs
	SET start_snapshot = coalesce(start_snapshot, crabtel_private.sample_json(summary.earliest)),
		peak_memory_used_bytes = greatest(peak_memory_used_bytes, summary.peak)
	FROM summary
	WHERE id = summary.run_id
		AND (start_snapshot IS NULL OR summary.peak > coalesce(peak_memory_used_bytes, -1));
	RETURN NULL;
END
$$;

CREATE TRIGGER summarize AFTER INSERT ON crabtel.run_samples REFERENCING NEW TABLE AS written
EXECUTE FUNCTION crabtel_private.summarize_run_samples();

CREATE FUNCTION crabtel_private.existing_run(run_id text) RETURNS crabtel.runs
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	run crabtel.runs;
BEGIN
	SELECT * INTO run FROM crabtel.runs WHERE id = run_id;
	IF NOT FOUND THEN
		RAISE no_data_found USING
			MESSAGE = format('run "%s" does not exist', run_id),
			HINT = 'Give the id of a run in one of your workspaces.';
	END IF;
	RETURN run;
END
$$;

CREATE FUNCTION crabtel.start_run(lease text, command text[] DEFAULT NULL) RETURNS text
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel.runs (lease_id, command)
	VALUES (crabtel.lease_id(lease), coalesce(command, '{}'))
	RETURNING id;
END;
COMMENT ON FUNCTION crabtel.start_run IS 'Begin a run on a lease, and return its id';

CREATE FUNCTION crabtel.record_run_sample(run_id text, sample jsonb) RETURNS boolean
LANGUAGE sql
BEGIN ATOMIC
	WITH stored AS (
		INSERT INTO crabtel.run_samples
		SELECT parsed.*
		FROM crabtel_private.existing_run(run_id) AS run,
			crabtel_private.parse_sample(NULL::crabtel.run_samples, run.id, sample) AS parsed
		RETURNING captured_at
	)
	SELECT count(*) > 0 FROM stored;
END;
COMMENT ON FUNCTION crabtel.record_run_sample IS
	'Store a sample of a run; false if it has no usable figure';

-- A sanitized copy of a sample, or NULL.
CREATE FUNCTION crabtel_private.clean_sample(sample jsonb) RETURNS jsonb
LANGUAGE sql
RETURN crabtel_private.sample_json(
	crabtel_private.parse_sample(NULL::crabtel.run_samples, '', sample)
);

CREATE FUNCTION crabtel_private.newer_sample(kept jsonb, offered jsonb) RETURNS jsonb
LANGUAGE sql STABLE
RETURN CASE
	WHEN (offered ->> 'capturedAt')::timestamptz < (kept ->> 'capturedAt')::timestamptz THEN kept
	ELSE coalesce(offered, kept)
END;

CREATE FUNCTION crabtel.finish_run(run_id text, exit_code integer, telemetry jsonb DEFAULT NULL)
RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	SELECT crabtel_private.existing_run(run_id);

	UPDATE crabtel.runs
	SET state = CASE WHEN finish_run.exit_code = 0 THEN 'succeeded' ELSE 'failed' END,
		exit_code = finish_run.exit_code,
		ended_at = CASE WHEN state <> 'lost' THEN ended_at END,
		start_snapshot = coalesce(crabtel_private.clean_sample(telemetry -> 'start'), start_snapshot),
		end_snapshot =
			crabtel_private.newer_sample(end_snapshot, crabtel_private.clean_sample(telemetry -> 'end'))
	WHERE id = run_id;

	INSERT INTO crabtel.run_samples
	SELECT parsed.*
	FROM jsonb_path_query(telemetry -> 'samples', '$[*]') AS sample,
		crabtel_private.parse_sample(NULL::crabtel.run_samples, finish_run.run_id, sample) AS parsed;
END;
COMMENT ON FUNCTION crabtel.finish_run IS
	'End a run; telemetry is {start, end, samples}. May be repeated';

GRANT INSERT, UPDATE, DELETE ON crabtel.runs TO crabtel_writer;
GRANT EXECUTE ON FUNCTION crabtel_private.existing_run TO crabtel_reader;
GRANT EXECUTE ON FUNCTION
	crabtel.start_run, crabtel.record_run_sample, crabtel.finish_run,
	crabtel_private.clean_sample, crabtel_private.newer_sample
TO crabtel_writer;
