-- The live view of a process, by its pid or by its sandbox.

CREATE TYPE crabtel.process_figures AS (
	pid integer,
	uptime_seconds bigint,
	host_cpu_percent double precision,
	host_rss_bytes bigint,
	host_vsz_bytes bigint,
	threads bigint
);

CREATE FUNCTION crabtel.process_metrics(pid integer) RETURNS crabtel.process_figures
LANGUAGE c STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_process_metrics';
COMMENT ON FUNCTION crabtel.process_metrics IS
	'A process on the database host; its CPU use is the mean over its life';

-- A process that started after the sandbox's pid was set has only reused that pid, and is ignored.
CREATE FUNCTION crabtel_private.sandbox_process(workspace text, sandbox text) RETURNS SETOF crabtel.process_figures
LANGUAGE plpgsql STABLE AS $$
DECLARE
	named crabtel.sandboxes;
	latest crabtel.sandbox_metrics;
	live crabtel.process_figures;
BEGIN
	SELECT * INTO named FROM crabtel.sandboxes WHERE workspace_id = workspace AND id = sandbox;
	SELECT * INTO latest
	FROM crabtel.sandbox_metrics
	WHERE workspace_id = workspace AND sandbox_id = sandbox AND ts BETWEEN now() - interval '120 s' AND clock_timestamp()
	ORDER BY ts DESC
	LIMIT 1;

	IF named.pid IS NOT NULL AND named.via_lease IS NULL AND named.pid_state <> 'gone' THEN
		BEGIN
			SELECT * INTO live
			FROM crabtel.process_metrics(named.pid)
			WHERE uptime_seconds + 2 >= extract(epoch FROM clock_timestamp() - named.pid_set_at);
		EXCEPTION WHEN no_data_found OR insufficient_privilege THEN
			live := NULL;
		END;
	END IF;

	RETURN QUERY
	SELECT
		named.pid, live.uptime_seconds, coalesce(latest.cpu_pct, live.host_cpu_percent),
		coalesce(live.host_rss_bytes, latest.mem_bytes), live.host_vsz_bytes, live.threads
	WHERE named.id IS NOT NULL;
END
$$;

CREATE FUNCTION crabtel.sandbox_process(workspace_id text DEFAULT 'default', sandbox_id text DEFAULT NULL)
RETURNS SETOF crabtel.process_figures
LANGUAGE c STABLE ROWS 1 AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.sandbox_process IS
	'A sandbox now: its process if that is on the database host, and else its sample of the last 120 s';

GRANT EXECUTE ON FUNCTION crabtel.sandbox_process TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.process_metrics TO crabtel_admin;
