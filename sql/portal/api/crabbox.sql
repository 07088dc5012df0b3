-- Crabbox's routes for leases, runs and their telemetry.

-- The labels that a lease must have to fit "owner" and "org".
CREATE FUNCTION wanted_labels(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_strip_nulls(jsonb_build_object('owner', request.query -> 'owner', 'org', request.query -> 'org'));

CREATE FUNCTION get_leases(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('leases', ARRAY(
	SELECT crabtel.lease_json(id)
	FROM (
		SELECT id
		FROM crabtel.leases
		WHERE coalesce(state = request.query ->> 'state', true) AND coalesce(workspace_id = request.named_workspace, true)
			AND coalesce(request.query ->> 'provider' = provider, NOT request.query ? 'provider')
			AND (ended_at IS NULL OR NOT request.query @> '{"view": "current"}')
			AND labels @> (SELECT wanted_labels(request))
		ORDER BY created_at DESC, id DESC
		LIMIT count_parameter(request, 'limit', 100, 500)
	) AS newest
));

CREATE FUNCTION get_lease(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('lease', crabtel.lease_json(request.id));

-- Unlike Crabbox's, this extends nothing.
CREATE FUNCTION post_heartbeat(request request, body jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	lease CONSTANT text := crabtel.lease_id(request.id);
BEGIN
	IF (SELECT ended_at IS NOT NULL FROM crabtel.leases WHERE id = lease) THEN
		RAISE SQLSTATE 'PT409' USING MESSAGE = 'lease_ended';
	END IF;
	PERFORM crabtel.record_sample(lease, body -> 'telemetry');
	RETURN jsonb_build_object('lease', crabtel.lease_json(lease));
END
$$;

CREATE FUNCTION get_runs(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('runs', ARRAY(
	SELECT crabtel.run_json(id)
	FROM (
		SELECT id
		FROM crabtel.runs
		WHERE coalesce(state = request.query ->> 'state', true) AND coalesce(workspace_id = request.named_workspace, true)
			AND (
				NOT request.query ? 'leaseID' OR lease_id = request.query ->> 'leaseID'
				OR lease_id = ANY (ARRAY(SELECT id FROM crabtel.leases WHERE slug = request.query ->> 'leaseID'))
			)
			AND (
				NOT request.query ?| '{owner,org}'
				OR lease_id IN (SELECT id FROM crabtel.leases WHERE labels @> (SELECT wanted_labels(request)))
			)
		ORDER BY started_at DESC, id
		LIMIT count_parameter(request, 'limit', 100, 500)
	) AS newest
));

CREATE FUNCTION get_run(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('run', crabtel.run_json(request.id));

CREATE FUNCTION post_run(request request, body jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	lease CONSTANT text := CASE WHEN body ->> 'leaseID' <> '' THEN crabtel.lease_id(body ->> 'leaseID') END;
	words CONSTANT jsonb := coalesce(nullif(body -> 'command', 'null'), '[]');
	run text;
BEGIN
	IF jsonb_typeof(words) <> 'array' THEN
		RAISE invalid_parameter_value USING MESSAGE = '"command" is not an array';
	END IF;

	-- A run with a lease is put into that one's workspace.
	INSERT INTO crabtel.runs (lease_id, workspace_id, command, label)
	VALUES (
		lease, CASE WHEN lease IS NULL THEN request.workspace_id ELSE 'default' END,
		ARRAY(SELECT jsonb_array_elements_text(words)), nullif(body ->> 'label', '')
	)
	RETURNING id INTO run;
	RETURN jsonb_build_object('run', crabtel.run_json(run));
END
$$;

CREATE FUNCTION post_run_telemetry(request request, body jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF NOT crabtel.record_run_sample(request.id, body -> 'telemetry') THEN
		RAISE SQLSTATE 'PT400' USING MESSAGE = 'invalid_telemetry';
	END IF;
	RETURN jsonb_build_object('run', crabtel.run_json(request.id));
END
$$;

-- Events are not kept.  Two change a run that has not ended: one brings its lease, and one says that it
-- failed before it had an exit code.
CREATE FUNCTION post_run_events(request request, body jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	run crabtel.runs;
	lease crabtel.leases;
BEGIN
	SELECT * INTO run FROM crabtel.runs WHERE id = request.id;
	IF NOT FOUND THEN
		RETURN NULL;
	END IF;

	IF body ->> 'leaseID' <> '' AND run.state = 'running' THEN
		-- After a 404 the client would send no more events, and the run might never end.
		SELECT * INTO lease FROM crabtel.leases WHERE id = body ->> 'leaseID';
		IF NOT FOUND THEN
			RAISE SQLSTATE 'PT400' USING
				MESSAGE = 'invalid_lease_id', DETAIL = '"leaseID" is not the id of a lease in your workspaces';
		END IF;
		UPDATE crabtel.runs SET lease_id = lease.id, workspace_id = lease.workspace_id WHERE id = run.id AND state = 'running';
	END IF;

	IF body ->> 'type' = 'run.failed' THEN
		UPDATE crabtel.runs SET state = 'failed' WHERE id = run.id AND state = 'running';
	END IF;
	RETURN jsonb_build_object('event', jsonb_build_object(
		'runID', run.id, 'type', coalesce(left(body ->> 'type', 128), 'event'), 'createdAt', now()
	));
END
$$;

CREATE FUNCTION post_run_finish(request request, body jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel.finish_run(
		request.id,
		CASE WHEN jsonb_typeof(body -> 'exitCode') = 'number' THEN (body -> 'exitCode')::integer ELSE 1 END,
		body -> 'telemetry'
	);
	RETURN jsonb_build_object('run', crabtel.run_json(request.id));
END
$$;
