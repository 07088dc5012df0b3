-- PandaStack's routes for metrics, events and the audit log.

CREATE TYPE series_point AS (name text, bucket timestamptz, value double precision);

-- A series has a point for each bucket with a figure.
CREATE FUNCTION series_answer(span span, names text[], points series_point[]) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object(
	'from', rfc3339(span.since), 'to', rfc3339(span.until), 'step', span.step_name,
	'series', (
		SELECT jsonb_object_agg(name, coalesce(listed.pairs, '[]'))
		FROM unnest(names) AS name
		LEFT JOIN (
			SELECT name, jsonb_agg(jsonb_build_array(rfc3339(bucket), value) ORDER BY bucket) AS pairs
			FROM unnest(points)
			WHERE value < 'Infinity'
			GROUP BY name
		) AS listed USING (name)
	)
);

CREATE FUNCTION get_overview(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT series_answer(span, names, ARRAY(
		SELECT (name, bucket, value)::series_point
		FROM crabtel.overview(request.workspace_id, since, until, step, fleet => is_from_warehouse(request))
		CROSS JOIN unnest(names, ARRAY[
			nullif(requests, 0) / extract(epoch FROM least(bucket + step, until) - greatest(bucket, since))::float8,
			request_p50_ms, request_p95_ms, CASE WHEN requests > 0 THEN request_errors END,
			nullif(creates, 0), boot_p50_ms, boot_p95_ms, boot_p99_ms, round(100.0 * least(warm_boots, creates) / nullif(creates, 0), 1),
			nullif(sandboxes_running, 0), nullif(vcpu_hours, 0), nullif(memory_gib_hours, 0), nullif(failures, 0),
			nullif(peak_sandboxes, 0)
		]::float8[]) AS figure (name, value)
	))
	FROM span_of(request, '1h') AS span
	CROSS JOIN CAST(
		'{http_rps,http_p50,http_p95,http_errors,sb_creates,boot_p50,boot_p95,boot_p99,boot_warm_pct,'
		'sandboxes_running,vcpu_hours,memory_gib_hours,failures,peak_sandboxes}' AS text[]
	) AS listed (names)
);

CREATE FUNCTION get_sandbox_series(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT series_answer(span, names, ARRAY(
		SELECT (name, bucket, value)::series_point
		FROM crabtel.sandbox_series(workspace, request.id, since, until, step, fleet => is_from_warehouse(request))
		CROSS JOIN unnest(names, ARRAY[cpu_pct, mem_bytes, net_rx_rate, net_tx_rate, disk_rd_rate, disk_wr_rate])
			AS figure (name, value)
	))
	FROM span_of(request, '1h') AS span, charted_workspace(request) AS workspace
	CROSS JOIN CAST('{cpu_pct,mem_bytes,net_rx_rate,net_tx_rate,disk_rd_rate,disk_wr_rate}' AS text[]) AS listed (names)
	WHERE workspace IS NOT NULL
);

CREATE FUNCTION get_sandbox_process(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT to_jsonb(process)
	FROM sandbox_workspace(request) AS workspace
	CROSS JOIN LATERAL (SELECT * FROM crabtel.sandbox_process(workspace, request.id) WHERE workspace IS NOT NULL)
		AS process
);

CREATE FUNCTION event_json(event crabtel.sandbox_events) RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN jsonb_strip_nulls(jsonb_build_object(
	'time', rfc3339(event.ts), 'sandbox_id', event.sandbox_id, 'type', event.type, 'seq', event.seq,
	'code', event.code, 'message', event.message
)) || CASE WHEN event.metadata IS NULL THEN '{}' ELSE jsonb_build_object('payload', event.metadata) END;

CREATE FUNCTION get_events(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT jsonb_build_object('events', ARRAY(
		SELECT event_json(event)
		FROM (
			SELECT event, ts, seq
			FROM crabtel.sandbox_events AS event
			WHERE workspace_id = workspace AND sandbox_id = request.id
			ORDER BY ts DESC, seq DESC
			LIMIT count_parameter(request, 'tail', 50, 10000)
		) AS newest
		ORDER BY ts, seq
	))
	FROM sandbox_workspace(request) AS workspace
	WHERE workspace IS NOT NULL
);

CREATE TRIGGER announce AFTER INSERT ON sandbox_events EXECUTE FUNCTION announce_change();

-- The next events of a stream, and where that leaves it.  Backlog and live events are read alike,
-- by seq, so nothing can fall between them.  An id beyond the newest is from before seq began again.
CREATE FUNCTION follow_events(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT jsonb_build_object(
		'watch', jsonb_build_object('workspace_id', workspace, 'sandbox_id', request.id, 'seq', coalesce(reached, after)),
		'text', coalesce(
			events, CASE WHEN resumed IS NULL THEN format(E'id: %s\n\n', after) ELSE E': waiting\n\n' END
		)
	)
	FROM sandbox_workspace(request) AS workspace
	CROSS JOIN LATERAL (
		SELECT coalesce(max(seq), 0) FROM crabtel.sandbox_events WHERE workspace_id = workspace AND sandbox_id = request.id
	) AS latest (newest)
	CROSS JOIN CAST(
		substring(coalesce(request.last_event_id, request.query ->> 'after') FROM '^[0-9]{1,18}$') AS bigint
	) AS given (resumed)
	CROSS JOIN LATERAL (
		SELECT CASE
			WHEN resumed IS NULL THEN greatest(newest - count_parameter(request, 'tail', 50, 10000), 0)
			WHEN resumed > newest THEN 0
			ELSE resumed
		END
	) AS start (after)
	CROSS JOIN LATERAL (
		SELECT max(seq), string_agg(format(E'id: %s\nevent: event\ndata: %s\n\n', seq, event_json(event)), '' ORDER BY seq)
		FROM (
			SELECT event, seq
			FROM crabtel.sandbox_events AS event
			WHERE workspace_id = workspace AND sandbox_id = request.id AND seq > after
			ORDER BY seq
			LIMIT 50
		) AS next
	) AS batch (reached, events)
	WHERE workspace IS NOT NULL
);

-- For the listener: 1 for each watch that has other events by now, or whose reader may not go on.
CREATE FUNCTION sweep_streams(watches text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN (
		SELECT string_agg(
			CASE
				WHEN watch.seq = (
					SELECT coalesce(max(event.seq), 0)
					FROM crabtel_private.sandbox_events AS event
					WHERE event.workspace_id = watch.workspace_id AND event.sandbox_id = watch.sandbox_id
				) AND EXISTS (
					SELECT
					FROM crabtel_private.credentials
					WHERE hash = watch.credential AND crabtel_private.may_use_workspace(credentials.member, watch.workspace_id)
					OFFSET 0
				) THEN '0'
				ELSE '1'
			END,
			'' ORDER BY place
		)
		FROM ROWS FROM (
			json_to_recordset(watches::json) AS (credential text, workspace_id text, sandbox_id text, seq bigint)
		) WITH ORDINALITY AS watch (credential, workspace_id, sandbox_id, seq, place)
	);
END
$$;

-- The "method", "path" and "status" of the request that made a change, if it came over HTTP.
CREATE FUNCTION audited_request(entry crabtel.audit_log) RETURNS jsonb
LANGUAGE plpgsql STABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RETURN (
		SELECT jsonb_build_object(
			'method', method, 'path', coalesce(replace(route, '{id}', entry.target_id), route), 'status', status
		)
		FROM crabtel.http_requests
		WHERE entry.actor_type = 'token' AND workspace_id = entry.workspace_id AND request_id = entry.request_id
			AND ts BETWEEN entry.ts - interval '1 min' AND entry.ts
		ORDER BY ts DESC
		LIMIT 1
	);
END
$$;

-- An entry, with the keys that PandaStack's clients read.  They rely on "method", "path" and "status" being there.
CREATE FUNCTION audit_json(entry crabtel.audit_log) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT jsonb_strip_nulls(to_jsonb(entry) - 'stored_at' || jsonb_build_object(
		'ts', rfc3339(entry.ts), 'workspace', entry.workspace_id, 'actor', entry.actor_id,
		'method', CASE WHEN jsonb_typeof(call -> 'method') = 'string' THEN call ->> 'method' ELSE '' END,
		'path', CASE WHEN jsonb_typeof(call -> 'path') = 'string' THEN call ->> 'path' ELSE '' END,
		'status', coalesce(substring(call ->> 'status' FROM '^[0-9]{3}$')::integer, 0)
	))
	FROM coalesce(audited_request(entry), entry.metadata) AS call
);
GRANT EXECUTE ON FUNCTION audited_request, audit_json TO crabtel_reader;

-- "since" is a time, Unix seconds, or a duration such as 24h.
CREATE FUNCTION get_audit(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT jsonb_build_object('since', rfc3339(since), 'entries', ARRAY(
		SELECT audit_json(entry)
		FROM audit_entries(request, since, 'infinity', 0, count_parameter(request, 'limit', 100, 1000)) AS entry
	))
	FROM coalesce(
		now() - duration_of(coalesce(request.query ->> 'since', '24h')),
		to_timestamp(substring(request.query ->> 'since' FROM '^(0|[0-9]{9,10})$')::bigint),
		time_parameter(request, 'since')
	) AS since
);
