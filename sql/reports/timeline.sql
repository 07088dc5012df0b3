-- timeline(): all that is known of one sandbox, in time order.

CREATE TYPE crabtel.timeline_entry AS (ts timestamptz, kind text, what text, detail text, data jsonb);

CREATE FUNCTION crabtel_private.timeline(
	workspace text, sandbox text, since timestamptz, until timestamptz, memory_points integer
) RETURNS SETOF crabtel.timeline_entry
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY
	WITH samples AS (
		SELECT ts, mem_bytes, cpu_pct, ntile(greatest(memory_points, 1)) OVER (ORDER BY ts) AS part
		FROM crabtel.sandbox_metrics
		WHERE workspace_id = workspace AND sandbox_id = sandbox AND ts >= since AND ts < until
			AND mem_bytes IS NOT NULL AND memory_points > 0
	), entries (ts, place, stored_at, kind, what, detail, data) AS (
		(
			SELECT DISTINCT ON (part)
				ts, 1, NULL::timestamptz, 'memory', crabtel.format_bytes(mem_bytes),
				'cpu=' || round(cpu_pct::numeric, 1) || '%',
				jsonb_build_object('mem_bytes', mem_bytes, 'cpu_pct', cpu_pct)
			FROM samples
			ORDER BY part, mem_bytes DESC, ts DESC
		)
		UNION ALL
		SELECT
			ts, 2, stored_at, 'audit', action, nullif(concat_ws(' ', 'by ' || actor_id, detail), ''),
			jsonb_strip_nulls(to_jsonb(entry) - '{ts,workspace_id,stored_at}'::text[])
		FROM crabtel_private.audit_log AS entry
		WHERE workspace_id = workspace AND ts >= since AND ts < until
			AND (sandbox_id = sandbox OR target_id = sandbox)
		UNION ALL
		SELECT
			moment.ts, moment.place, NULL, 'run', moment.what,
			concat_ws(' ', id, 'exit=' || moment.exit_code, array_to_string(command, ' ')),
			jsonb_build_object('run_id', id, 'exit_code', moment.exit_code)
		FROM crabtel.runs
		CROSS JOIN LATERAL (VALUES (started_at, 3, 'started', NULL), (ended_at, 4, state, exit_code))
			AS moment (ts, place, what, exit_code)
		WHERE workspace_id = workspace AND lease_id = sandbox AND moment.ts >= since AND moment.ts < until
		UNION ALL
		SELECT
			ts, 5, stored_at, 'event', type,
			nullif(concat_ws(' ', code, message, nullif(metadata, '{}')), ''), metadata
		FROM crabtel_private.sandbox_events
		WHERE workspace_id = workspace AND sandbox_id = sandbox AND ts >= since AND ts < until
		UNION ALL
		SELECT
			ts, 6, stored_at, 'span', name, concat_ws(' ', round(duration_ms::numeric, 3) || 'ms', status, 'trace=' || trace_id),
			jsonb_build_object('trace_id', trace_id, 'span_id', span_id, 'duration_ms', duration_ms, 'attributes', attributes)
		FROM crabtel_private.spans
		WHERE workspace_id = workspace AND sandbox_id = sandbox AND ts >= since AND ts < until
	)
	SELECT ts, kind, what, detail, data FROM entries ORDER BY ts, place, stored_at;
END
$$;

CREATE FUNCTION crabtel.timeline(
	workspace_id text DEFAULT 'default',
	sandbox_id text DEFAULT NULL,
	since timestamptz DEFAULT now() - interval '1 hour',
	until timestamptz DEFAULT 'infinity',
	memory_points integer DEFAULT 100
) RETURNS SETOF crabtel.timeline_entry
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.timeline IS 'A sandbox''s events, audit entries, runs, spans and memory peaks, in time order';

GRANT EXECUTE ON FUNCTION crabtel.timeline TO crabtel_reader;
