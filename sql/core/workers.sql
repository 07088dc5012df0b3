-- The health of the background workers.

CREATE FUNCTION crabtel_private.is_preloaded() RETURNS boolean
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_is_preloaded';

CREATE FUNCTION crabtel_private.worker_status()
RETURNS TABLE (
	name text, state text, pid integer, started_at timestamptz, heartbeat_at timestamptz,
	starts bigint, processed bigint, failed bigint, errors bigint, last_error text
)
LANGUAGE c ROWS 4 AS 'MODULE_PATHNAME', 'crabtel_worker_status';

-- Counts and errors span all workspaces, so only admins get them.
CREATE VIEW crabtel.workers WITH (security_invoker) AS
SELECT
	name, state, pid, started_at, heartbeat_at, starts,
	CASE WHEN is_admin THEN processed END AS processed,
	CASE WHEN is_admin THEN failed END AS failed,
	CASE WHEN is_admin THEN errors END AS errors,
	CASE WHEN is_admin THEN last_error END AS last_error
FROM crabtel_private.worker_status(), crabtel_private.is_admin();
COMMENT ON VIEW crabtel.workers IS 'The background workers, with counts since the server started';

GRANT SELECT ON crabtel.workers TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.is_preloaded, crabtel_private.worker_status
TO crabtel_reader;
