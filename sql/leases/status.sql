-- The state of one lease or run, for programs: rows, lines and Crabbox's JSON.

CREATE VIEW crabtel.lease_status WITH (security_invoker) AS
SELECT
	lease.id, lease.slug, lease.workspace_id, lease.provider, lease.target, lease.state, lease.host,
	sampling.sampled,
	latest.captured_at, latest.source, latest.cpu_count, latest.load1, latest.load5, latest.load15,
	latest.memory_used_bytes, latest.memory_total_bytes, latest.memory_percent,
	CASE latest.source
		WHEN 'ssh-linux' THEN 'host'
		WHEN 'ssh-linux-cgroup' THEN 'container'
	END AS memory_scope,
	latest.disk_used_bytes, latest.disk_total_bytes, latest.disk_percent, latest.uptime_seconds,
	error.message AS last_error, error.code AS last_error_code, error.since AS failing_since,
	latest.cpu_pct, latest.cpu_steal_pct, latest.cpu_limit,
	latest.net_rx_bytes, latest.net_tx_bytes, latest.disk_rd_bytes, latest.disk_wr_bytes
FROM crabtel.leases AS lease
CROSS JOIN LATERAL (
	SELECT lease.target = 'linux' AND crabtel_private.is_reachable(state, host, ssh_allowed_networks) AS sampled
) AS sampling
LEFT JOIN LATERAL (
	SELECT * FROM crabtel.lease_samples WHERE lease_id = lease.id ORDER BY captured_at DESC LIMIT 1
) AS latest ON true
LEFT JOIN crabtel_private.lease_errors AS error ON error.lease_id = lease.id AND sampling.sampled;
COMMENT ON VIEW crabtel.lease_status IS 'Each lease with its latest sample, and why sampling fails';

CREATE FUNCTION crabtel_private.status_line(sample jsonb) RETURNS text
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_status_line';

CREATE FUNCTION crabtel_private.history_line(sample jsonb, memory_delta text) RETURNS text
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_history_line';

CREATE FUNCTION crabtel_private.pills(sample jsonb) RETURNS text[]
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_pills';

CREATE FUNCTION crabtel_private.latest_sample(lease_id text) RETURNS jsonb
LANGUAGE sql STABLE PARALLEL SAFE
RETURN (
	SELECT crabtel_private.sample_json(sample)
	FROM crabtel.lease_samples AS sample
	WHERE sample.lease_id = latest_sample.lease_id
	ORDER BY captured_at DESC
	LIMIT 1
);

CREATE FUNCTION crabtel.status_line(lease text) RETURNS text
LANGUAGE sql STABLE
RETURN crabtel_private.status_line(crabtel_private.latest_sample(crabtel.lease_id(lease)));
COMMENT ON FUNCTION crabtel.status_line IS 'The latest sample of a lease on one line, or NULL';

CREATE FUNCTION crabtel.pills(lease text) RETURNS text[]
LANGUAGE sql STABLE
RETURN crabtel_private.pills(crabtel_private.latest_sample(crabtel.lease_id(lease)));
COMMENT ON FUNCTION crabtel.pills IS 'live, stale or no signal, then what is over its threshold';

CREATE FUNCTION crabtel.lease_json(lease text) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT jsonb_strip_nulls(jsonb_build_object(
		'id', id,
		'slug', slug,
		'provider', provider,
		'target', target,
		'owner', labels ->> 'owner',
		'org', labels ->> 'org',
		'class', labels ->> 'class',
		'serverType', labels ->> 'serverType',
		'host', host,
		'sshUser', ssh_user,
		'sshPort', ssh_port::text,
		'sshFallbackPorts', ssh_fallback_ports::text[],
		'sshHostKey', ssh_host_key,
		'state', state,
		'createdAt', crabtel_private.rfc3339(created_at),
		'updatedAt', crabtel_private.rfc3339(updated_at),
		'expiresAt', crabtel_private.rfc3339(expires_at),
		'endedAt', crabtel_private.rfc3339(ended_at),
		'telemetry', ring.samples -> -1,
		'telemetryHistory', ring.samples
	))
	FROM crabtel.lease_id(lease) AS wanted (id)
	LEFT JOIN crabtel.leases USING (id)
	CROSS JOIN LATERAL (
		SELECT jsonb_agg(crabtel_private.sample_json(sample) ORDER BY captured_at) AS samples
		FROM crabtel.lease_samples AS sample
		WHERE lease_id = wanted.id
	) AS ring
);
COMMENT ON FUNCTION crabtel.lease_json IS 'A lease and its ring in Crabbox''s shape';

CREATE FUNCTION crabtel_private.memory_delta(run crabtel.runs) RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN ((run).end_snapshot -> 'memoryUsedBytes')::bigint
	- ((run).start_snapshot -> 'memoryUsedBytes')::bigint;

CREATE FUNCTION crabtel_private.current_sample(run crabtel.runs) RETURNS jsonb
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(
	(run).end_snapshot,
	(
		SELECT crabtel_private.sample_json(sample)
		FROM crabtel.run_samples AS sample
		WHERE run_id = (run).id
		ORDER BY captured_at DESC
		LIMIT 1
	),
	(run).start_snapshot
);

CREATE FUNCTION crabtel.history_line(run_id text) RETURNS text
LANGUAGE sql STABLE
RETURN (
	SELECT crabtel_private.history_line(
		crabtel_private.current_sample(run),
		crabtel_private.format_delta(crabtel_private.memory_delta(run))
	)
	FROM crabtel_private.existing_run(run_id) AS run
);
COMMENT ON FUNCTION crabtel.history_line IS 'The resources of a run on one line, or NULL';

CREATE FUNCTION crabtel.run_json(run_id text) RETURNS jsonb
LANGUAGE sql STABLE
RETURN (
	SELECT jsonb_strip_nulls(jsonb_build_object(
		'id', id,
		'leaseID', coalesce(lease_id, ''),
		'command', command,
		'label', label,
		'state', state,
		'exitCode', exit_code,
		'durationMs', trunc(extract(epoch FROM ended_at - started_at) * 1000),
		'startedAt', crabtel_private.rfc3339(started_at),
		'endedAt', crabtel_private.rfc3339(ended_at),
		'telemetry', CASE WHEN num_nonnulls(start_snapshot, end_snapshot, ring.samples) > 0 THEN
			jsonb_build_object('start', start_snapshot, 'end', end_snapshot, 'samples', ring.samples)
		END
	))
	FROM crabtel_private.existing_run(run_id) AS run
	CROSS JOIN LATERAL (
		SELECT jsonb_agg(crabtel_private.sample_json(sample) ORDER BY captured_at) AS samples
		FROM crabtel.run_samples AS sample
		WHERE sample.run_id = run.id
	) AS ring
);
COMMENT ON FUNCTION crabtel.run_json IS 'A run and its telemetry in Crabbox''s shape';

GRANT SELECT ON crabtel.lease_status TO crabtel_reader;
GRANT EXECUTE ON FUNCTION
	crabtel.status_line, crabtel.pills, crabtel.lease_json, crabtel.history_line, crabtel.run_json,
	crabtel_private.status_line, crabtel_private.history_line, crabtel_private.pills,
	crabtel_private.latest_sample, crabtel_private.memory_delta, crabtel_private.current_sample
TO crabtel_reader;
