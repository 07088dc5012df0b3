-- The routes of the crabtel command.

CREATE FUNCTION post_run_report(request request, body jsonb) RETURNS jsonb
LANGUAGE sql
RETURN crabtel.report_run(body, request.named_workspace);

-- Registers a box that is not sampled.  Sending it again changes only what is given.
CREATE FUNCTION post_lease(request request, body jsonb) RETURNS jsonb
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	known CONSTANT text[] := '{id,slug,provider,target,state,labels,expiresAt}'::text[];
	lease text := coalesce(
		body ->> 'id',
		(SELECT id FROM crabtel.leases WHERE workspace_id = request.workspace_id AND slug = body ->> 'slug' AND ended_at IS NULL),
		'lease_' || right(gen_random_uuid()::text, 12)
	);
BEGIN
	IF body - known <> '{}' THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('a lease that is registered this way has only these keys: %s', array_to_string(known, ', ')),
			HINT = 'An admin adds a box to sample over SSH, in SQL.';
	ELSIF body ->> 'expiresAt' !~ '^\d{4}-\d\d-\d\dT[\d:.]+(Z|[-+][\d:]+)$' THEN
		RAISE invalid_parameter_value USING MESSAGE = '"expiresAt" is not a time like 2026-05-07T07:42:18Z';
	END IF;

	INSERT INTO crabtel.leases (id, slug, workspace_id, state)
	VALUES (lease, body ->> 'slug', request.workspace_id, coalesce(body ->> 'state', 'active'))
	ON CONFLICT (id) DO NOTHING;

	UPDATE crabtel.leases
	SET slug = coalesce(body ->> 'slug', slug), provider = coalesce(body ->> 'provider', provider),
		target = coalesce(body ->> 'target', target), state = coalesce(body ->> 'state', state),
		labels = coalesce(nullif(body -> 'labels', 'null'), labels), expires_at = coalesce((body ->> 'expiresAt')::timestamptz, expires_at)
	WHERE id = lease AND workspace_id = request.workspace_id AND host IS NULL AND listed_by IS NULL;
	IF NOT FOUND THEN
		RAISE unique_violation USING MESSAGE = format('the id "%s" is that of a lease which cannot be changed this way', lease);
	END IF;
	RETURN jsonb_build_object('lease', crabtel.lease_json(lease));
END
$$;

-- Laid out much as psql does.  A cell's lines are joined.
CREATE FUNCTION text_table(headings text[], cells text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
	WITH placed AS (
		SELECT
			(place - 1) / cardinality(headings) AS line, (place - 1) % cardinality(headings) AS field,
			replace(coalesce(cell, ''), E'\n', ' ') AS content
		FROM unnest(headings || ARRAY(SELECT unnest(cells))) WITH ORDINALITY AS given (cell, place)
	), lines AS (
		SELECT line, ' ' || string_agg(rpad(content, width), ' | ' ORDER BY field) AS content
		FROM (SELECT *, max(length(content)) OVER (PARTITION BY field) AS width FROM placed) AS padded
		GROUP BY line
	)
	SELECT string_agg(
		rtrim(content) || E'\n' || CASE WHEN line = 0 THEN regexp_replace(translate(content, '|', '+'), '[^+]', '-', 'g') || E'-\n' ELSE '' END,
		'' ORDER BY line
	)
	FROM lines
);

CREATE FUNCTION get_status_text(request request) RETURNS text
LANGUAGE sql STABLE
RETURN CASE
	WHEN request.query ? 'lease' THEN (
		SELECT concat_ws(E'\n', crabtel.status_line(id), array_to_string(crabtel.pills(id), ', '), 'error: ' || last_error) || E'\n'
		FROM crabtel.lease_id(request.query ->> 'lease') AS wanted (id)
		JOIN crabtel.lease_status USING (id)
	)
	ELSE text_table(
		'{lease,load,memory,disk,load    memory  disk,pills}',
		ARRAY(SELECT ARRAY[lease, load, memory, disk, "load    memory  disk", pills] FROM crabtel.fleet)
	)
END;

CREATE FUNCTION get_history_text(request request) RETURNS text
LANGUAGE sql STABLE
RETURN text_table(
	'{run,lease,command,pills,"memory: peak, delta",load      memory}',
	ARRAY(
		SELECT ARRAY[run, lease, command, pills, memory, trend]
		FROM run_cells
		WHERE NOT request.query ? 'lease' OR lease_id = (SELECT crabtel.lease_id(request.query ->> 'lease') WHERE request.query ? 'lease')
		ORDER BY started_at DESC, run
		LIMIT count_parameter(request, 'limit', 100, 1000)
	)
);

GRANT EXECUTE ON FUNCTION text_table TO crabtel_reader;
