-- What the functions behind the routes share.  src/portal/responder/routes.c lists them.
--
-- Each takes a request, and runs as the token's role or as the caller of portal().  Up to
-- grants.sql, a bare name is one in crabtel_private.

SET LOCAL search_path = crabtel_private;

-- "workspace_id" is "named_workspace", which the query gives, or else the role's own.  "warning" tells of an
-- unknown parameter.
CREATE TYPE request AS (
	path text, id text, workspace_id text, query jsonb, last_event_id text, named_workspace text, warning text
);

CREATE FUNCTION crabtel.portal(path text) RETURNS text
LANGUAGE c STABLE STRICT SET jit = off SET timezone = 'UTC' AS 'MODULE_PATHNAME', 'crabtel_portal';
COMMENT ON FUNCTION crabtel.portal IS 'The page, or the API''s answer, for a GET of this path and query';

-- Is the warehouse to answer, for all nodes?
CREATE FUNCTION is_from_warehouse(request request) RETURNS boolean
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF request.query ->> 'scope' NOT IN ('node', 'fleet') THEN
		RAISE invalid_parameter_value USING MESSAGE = 'scope is neither node nor fleet';
	END IF;
	RETURN request.query @> '{"scope": "fleet"}';
END
$$;

-- A count from the query.  One that is too large is cut down.
CREATE FUNCTION count_parameter(request request, name text, usual integer, most integer) RETURNS integer
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	given CONSTANT text := request.query ->> name;
BEGIN
	IF given !~ '^[0-9]{1,18}$' THEN
		RAISE invalid_parameter_value USING MESSAGE = format('%s is not a whole number', name);
	END IF;
	RETURN least(coalesce(given::bigint, usual), most)::integer;
END
$$;

-- 15s, 90m, 24h, 7d or 2w; NULL for anything else.
CREATE FUNCTION duration_of(given text) RETURNS interval
LANGUAGE sql IMMUTABLE
RETURN substring(given FROM '^([0-9]{1,6})[smhdw]$')::integer * interval '1 s'
	* CASE right(given, 1) WHEN 's' THEN 1 WHEN 'm' THEN 60 WHEN 'h' THEN 3600 WHEN 'd' THEN 86400 ELSE 604800 END;

-- A time without a zone is UTC.  A "+" that was not escaped has become a space.
CREATE FUNCTION time_parameter(request request, name text) RETURNS timestamptz
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET timezone = 'UTC' AS $$
DECLARE
	given CONSTANT text := request.query ->> name;
BEGIN
	IF given !~ '^\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,9})?)?(Z|[-+ ]\d\d(:?\d\d)?)?)?$' THEN
		RAISE invalid_datetime_format USING MESSAGE = format('%s is not a time like 2026-05-07T07:42:18Z', name);
	END IF;
	RETURN regexp_replace(given, '(:[\d.]+) ', '\1+')::timestamptz;
END
$$;

CREATE TYPE span AS (since timestamptz, until timestamptz, step interval, step_name text);

CREATE FUNCTION checked_span(span span) RETURNS span
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF span.since IS NULL THEN
		RAISE invalid_parameter_value USING MESSAGE = 'range is not a duration like 15m, 24h or 7d';
	ELSIF span.until < span.since THEN
		RAISE invalid_parameter_value USING MESSAGE = 'the range ends before it begins';
	ELSIF span.step IS NULL THEN
		RAISE invalid_parameter_value USING
			MESSAGE = 'step is not one of 15s, 1m, 5m, 15m, 1h, 3h, 6h, 12h, 1d, 7d, 30d and 365d';
	ELSIF span.until - span.since > 200000 * span.step THEN
		RAISE invalid_parameter_value USING MESSAGE = 'the range has more than 200,000 steps';
	END IF;
	RETURN span;
END
$$;

-- From "from", "to", "range" and "step".  The usual step is the shortest that gives so many buckets.
CREATE FUNCTION span_of(request request, usual_range text, most_buckets integer DEFAULT 200) RETURNS SETOF span
LANGUAGE sql STABLE ROWS 1
BEGIN ATOMIC
	WITH ends AS MATERIALIZED (
		SELECT
			CASE WHEN length IS NOT NULL THEN coalesce(time_parameter(request, 'from'), until - length) END AS since,
			until
		FROM duration_of(coalesce(request.query ->> 'range', usual_range)) AS length
		CROSS JOIN coalesce(
			time_parameter(request, 'to'),
			CASE WHEN request.query ? 'range' THEN time_parameter(request, 'from') + length END,
			now()
		) AS until
	)
	SELECT checked.*
	FROM ends
	LEFT JOIN LATERAL (
		SELECT duration_of(name) AS step, name
		FROM unnest('{15s,1m,5m,15m,1h,3h,6h,12h,1d,7d,30d,365d}'::text[]) AS name
		WHERE coalesce(name = request.query ->> 'step', most_buckets * duration_of(name) >= until - since OR name = '365d')
		LIMIT 1
	) AS steps ON true
	CROSS JOIN checked_span((since, until, step, name)) AS checked;
END;

-- The workspace of the sandbox in the path, or NULL.  forkd's are known only from the audit log.
CREATE FUNCTION sandbox_workspace(request request) RETURNS text
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RETURN coalesce(
		(
			SELECT workspace_id
			FROM crabtel.sandboxes
			WHERE id = request.id AND coalesce(workspace_id = request.named_workspace, true)
			ORDER BY workspace_id <> request.workspace_id, workspace_id
			LIMIT 1
		),
		(
			SELECT workspace_id
			FROM crabtel.audit_log
			WHERE sandbox_id = request.id AND coalesce(workspace_id = request.named_workspace, true)
			LIMIT 1
		)
	);
END
$$;

-- A sandbox of another node is not known here.
CREATE FUNCTION charted_workspace(request request) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(sandbox_workspace(request), CASE WHEN is_from_warehouse(request) THEN request.workspace_id END);

-- Newest first, by the filters in the query.  Each set of filters needs its own index.
CREATE FUNCTION audit_entries(request request, since timestamptz, until timestamptz, skipped integer, wanted integer)
RETURNS SETOF crabtel.audit_log
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp SET plan_cache_mode = force_custom_plan AS $$
DECLARE
	workspace CONSTANT text := request.named_workspace;
	actor CONSTANT text := request.query ->> 'actor';
	done CONSTANT text := request.query ->> 'action';
	sandbox CONSTANT text := request.query ->> 'sandbox';
BEGIN
	RETURN QUERY
	SELECT *
	FROM crabtel.audit_log
	WHERE ts >= since AND ts < until
		AND (workspace IS NULL OR workspace_id = workspace)
		AND (actor IS NULL OR actor_id = actor)
		AND (done IS NULL OR action = done)
		AND (sandbox IS NULL OR sandbox_id = sandbox)
	ORDER BY ts DESC, stored_at DESC
	OFFSET skipped LIMIT wanted;
END
$$;

CREATE TYPE intake_outcome AS (accepted bigint, rejected bigint, past_retention bigint, first_reject text, is_unreadable boolean, ignored bigint);

CREATE FUNCTION ingest_for_http(kind text, body bytea, workspace_id text, source text) RETURNS intake_outcome
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_ingest_bytea';

CREATE FUNCTION post_ingest(request request, body bytea) RETURNS jsonb
LANGUAGE sql
RETURN (
	SELECT jsonb_strip_nulls(jsonb_build_object(
		'accepted', accepted, 'rejected', rejected,
		'past_retention', nullif(past_retention, 0), 'first_reject', first_reject, 'ignored', nullif(ignored, 0)
	))
	FROM ingest_for_http(request.id, body, request.workspace_id, request.query ->> 'source')
);

-- What is left of a write's answer for a token that cannot read: which thing it was, its state, and how a run compares.
CREATE FUNCTION receipt(answer jsonb) RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN (
	SELECT coalesce(jsonb_object_agg(thing.key, CASE WHEN jsonb_typeof(thing.value) <> 'object' THEN thing.value ELSE (
		SELECT coalesce(jsonb_object_agg(field.key, field.value), '{}')
		FROM jsonb_each(thing.value) AS field
		WHERE field.key IN ('id', 'runID', 'type', 'state', 'exitCode', 'createdAt', 'startedAt', 'endedAt', 'durationMs')
	) END), '{}')
	FROM jsonb_each(answer) AS thing
	WHERE jsonb_typeof(thing.value) = 'object' OR thing.key IN ('run_id', 'comparison')
);

-- A quote within a label's value is escaped, so only the label itself can match.
CREATE FUNCTION get_metrics(request request) RETURNS text
LANGUAGE sql
RETURN coalesce(
	CASE WHEN request.named_workspace IS NULL THEN crabtel.prometheus() ELSE (
		SELECT string_agg(line, E'\n' ORDER BY place)
		FROM string_to_table(crabtel.prometheus(), E'\n') WITH ORDINALITY AS lines (line, place)
		WHERE coalesce(
			substring(line FROM '[{,](workspace="(?:[^"\\]|\\.)*")') = label('workspace', request.named_workspace), true
		)
	) END,
	''
);
