-- Processes: the live view of one, and the sampling of those that sandboxes name.

CREATE FUNCTION crabtel.process_metrics(
	INOUT pid integer, OUT uptime_seconds bigint, OUT host_cpu_percent double precision,
	OUT host_rss_bytes bigint, OUT host_vsz_bytes bigint, OUT threads bigint
)
LANGUAGE c STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_process_metrics';
COMMENT ON FUNCTION crabtel.process_metrics IS
	'A process on the database host; its CPU use is the mean over its life';

GRANT EXECUTE ON FUNCTION crabtel.process_metrics TO crabtel_admin;
