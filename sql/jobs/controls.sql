-- Control lines to a live GemPBA center.  The ingester sends them on the connection that it has.

-- Not dumped: a control is for the job that is running now.
CREATE TABLE crabtel_private.controls (
	source_id text NOT NULL REFERENCES crabtel.sources (id) ON DELETE CASCADE,
	job_id text NOT NULL,
	line text NOT NULL,
	requested_at timestamptz NOT NULL DEFAULT clock_timestamp(),
	sent_at timestamptz
);
CALL crabtel_private.restrict_rows(
	'crabtel_private.controls', 'EXISTS (SELECT FROM crabtel.sources WHERE id = source_id)'
);

CREATE TRIGGER announce AFTER INSERT ON crabtel_private.controls
EXECUTE FUNCTION crabtel_private.announce_change();

-- The center's parser wants lower case, and no space before a colon.
CREATE FUNCTION crabtel_private.control_line(schema_version integer, given_kind text, argument text)
RETURNS text
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	kinds CONSTANT text[] := CASE schema_version
		WHEN 1 THEN ARRAY['set_worker_interval_ms', 'set_node_interval_ms', 'be_node_sentinel']
		ELSE ARRAY['set_interval_ms', 'pause', 'resume', 'snapshot', 'mark', 'be_node_sentinel']
	END;
	kind CONSTANT text := CASE
		WHEN lower(given_kind COLLATE "C") IN ('set_interval_ms', 'set_worker_interval_ms') THEN kinds[1]
		ELSE lower(given_kind COLLATE "C")
	END;
BEGIN
	IF kind IS NULL OR kind <> ALL (kinds) THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('GemPBA schema %s has no control "%s"', schema_version, given_kind),
			HINT = format('Its controls are: %s.', array_to_string(kinds, ', '));
	ELSIF kind = 'mark' THEN
		IF NOT coalesce(octet_length(argument) BETWEEN 1 AND 64, false) THEN
			RAISE invalid_parameter_value USING MESSAGE = 'control "mark" needs a label of 1 to 64 bytes';
		END IF;
		RETURN format('{"kind":"mark","label":%s}', to_json(argument));
	ELSIF kind NOT LIKE 'set%' AND (argument IS NULL OR kind <> 'be_node_sentinel') THEN
		RETURN format('{"kind":"%s"}', kind);
	ELSIF NOT coalesce(argument ~ '^[0-9]{1,18}$', false) THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('control "%s" needs a whole number that is not negative', kind);
	END IF;

	RETURN format('{"kind":"%s","value":%s}', kind, CASE
		WHEN kind LIKE 'set%' THEN least(greatest(argument::bigint, 50), 600000)
		ELSE argument::bigint
	END);
END
$$;

CREATE FUNCTION crabtel.send_control(source text, kind text, value text DEFAULT NULL) RETURNS text
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	target record;
	job crabtel_private.jobs;
	line text;
BEGIN
	SELECT sources.id, sources.kind, status.state
	INTO target
	FROM crabtel.sources
	JOIN crabtel.source_status AS status USING (name)
	WHERE name = send_control.source;

	SELECT * INTO job
	FROM crabtel_private.jobs
	WHERE jobs.source = send_control.source
	ORDER BY last_seen_at DESC
	LIMIT 1;

	IF target.id IS NULL THEN
		RAISE no_data_found USING MESSAGE = format('source "%s" does not exist', source);
	ELSIF target.kind <> 'gempba' OR target.state <> 'connected' OR job.id IS NULL THEN
		RAISE object_not_in_prerequisite_state USING
			MESSAGE = format('source "%s" is not connected to a GemPBA center that has sent a line', source),
			HINT = 'See crabtel.source_status.';
	END IF;

	line := crabtel_private.control_line(job.schema_version, kind, value);
	DELETE FROM crabtel_private.controls WHERE requested_at < now() - interval '1 day';
	INSERT INTO crabtel_private.controls VALUES (target.id, job.id, line);

	IF line LIKE '%"be_node_sentinel"%' THEN
		RAISE NOTICE USING
			MESSAGE = 'released GemPBA centers ignore be_node_sentinel from a client',
			HINT = 'crabtel.controls shows it as confirmed only if the stream does.';
	END IF;
	RETURN line;
END
$$;
COMMENT ON FUNCTION crabtel.send_control(text, text, text) IS
	'Send a control to a source''s GemPBA center on commit, and return its line';

CREATE FUNCTION crabtel.send_control(source text, kind text, value bigint) RETURNS text
LANGUAGE sql
RETURN crabtel.send_control(source, kind, value::text);
COMMENT ON FUNCTION crabtel.send_control(text, text, bigint) IS 'Send a control whose value is a number';

-- A control that has waited this long might reach another job.
CREATE FUNCTION crabtel_private.is_expired(requested_at timestamptz) RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN requested_at < now() - interval '30 s';

CREATE FUNCTION crabtel_private.take_controls(connected text[]) RETURNS TABLE (source_id text, line text)
LANGUAGE sql
BEGIN ATOMIC
	WITH taken AS (
		UPDATE crabtel_private.controls
		SET sent_at = clock_timestamp()
		WHERE sent_at IS NULL AND source_id = ANY (connected) AND NOT crabtel_private.is_expired(requested_at)
		RETURNING *
	)
	SELECT source_id, line FROM taken ORDER BY requested_at;
END;

CREATE VIEW crabtel.controls WITH (security_invoker) AS
SELECT
	sources.name AS source, control.job_id, line, requested_at, sent_at,
	CASE
		WHEN sent_at IS NULL AND crabtel_private.is_expired(requested_at) THEN 'expired'
		WHEN sent_at IS NULL THEN 'pending'
		-- A center acknowledges nothing, but a change of sentinel shows in the frames.
		WHEN line::jsonb ->> 'kind' = 'be_node_sentinel' AND (
			SELECT bool_or(is_target AND ts > sent_at) AND bool_or(NOT is_target)
			FROM crabtel_private.node_frames,
				LATERAL (SELECT sentinel_worker_id = coalesce((line::jsonb -> 'value')::bigint, 0)) AS frame (is_target)
			WHERE node_frames.job_id = control.job_id COLLATE "C"
			GROUP BY hostname
			ORDER BY 1 DESC NULLS LAST
			LIMIT 1
		) THEN 'confirmed'
		ELSE 'sent'
	END AS state
FROM crabtel_private.controls AS control
JOIN crabtel.sources ON sources.id = source_id;
COMMENT ON VIEW crabtel.controls IS 'The last day''s controls: pending, sent, confirmed or expired';

GRANT SELECT ON crabtel.controls TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.is_expired TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.send_control(text, text, text), crabtel.send_control(text, text, bigint)
TO crabtel_admin;
