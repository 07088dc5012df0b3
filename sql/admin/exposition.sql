-- The Prometheus text format.  A metric is one line in one of the views that prometheus() joins.

CREATE VIEW crabtel_private.lease_metrics WITH (security_invoker) AS
SELECT
	'lease_' || metric.name AS name,
	CASE WHEN metric.name LIKE '%total' THEN 'counter' ELSE 'gauge' END AS type,
	metric.help, series.labels, metric.value
FROM crabtel.lease_status
CROSS JOIN LATERAL concat_ws(
	',', crabtel_private.label('lease', id), crabtel_private.label('workspace', workspace_id)
) AS series (labels)
CROSS JOIN LATERAL (VALUES
	('up', 'Whether the latest try to sample the lease over SSH succeeded.',
		CASE WHEN sampled THEN (last_error IS NULL AND captured_at IS NOT NULL)::integer END),
	('sample_age_seconds', 'Age of the latest sample.',
		float8larger(0, extract(epoch FROM now() - captured_at))),
	('cpus', 'Online logical processors.', cpu_count),
	('cpu_limit_cores', 'CPU quota of the container.', cpu_limit),
	('cpu_used_cores', 'Processors kept busy since the sample before.', round(cpu_pct * 100) / 1e4),
	('cpu_steal_cores', 'Processors that the hypervisor withheld since the sample before.',
		round(cpu_steal_pct * 100) / 1e4),
	('load1', 'Load average over one minute.', load1),
	('load5', 'Load average over five minutes.', load5),
	('load15', 'Load average over fifteen minutes.', load15),
	('memory_used_bytes', 'Memory that is not available.', memory_used_bytes),
	('memory_total_bytes', 'Memory of the box, or the limit of its container.', memory_total_bytes),
	('memory_used_ratio', 'Share of the memory that is used.',
		round(crabtel_private.percent(memory_percent, memory_used_bytes, memory_total_bytes) * 100) / 1e4),
	('disk_used_bytes', 'Space used on the root file system.', disk_used_bytes),
	('disk_total_bytes', 'Size of the root file system.', disk_total_bytes),
	('disk_used_ratio', 'Share of the root file system that is used.',
		round(crabtel_private.percent(disk_percent, disk_used_bytes, disk_total_bytes) * 100) / 1e4),
	('disk_read_bytes_total', 'Read from disks.', disk_rd_bytes),
	('disk_written_bytes_total', 'Written to disks.', disk_wr_bytes),
	('network_received_bytes_total', 'Received from the network.', net_rx_bytes),
	('network_sent_bytes_total', 'Sent to the network.', net_tx_bytes),
	('uptime_seconds', 'Time since the box booted.', uptime_seconds)
) AS metric (name, help, value)
WHERE state IN ('provisioning', 'active');

CREATE VIEW crabtel_private.workspace_metrics WITH (security_invoker) AS
SELECT
	'leases' AS name, 'gauge' AS type, 'Leases by state.' AS help,
	crabtel_private.label('workspace', workspace_id) || ',' || crabtel_private.label('state', state)
		AS labels,
	count(*)::double precision AS value
FROM crabtel.leases
GROUP BY workspace_id, state
UNION ALL
SELECT
	'runs_running', 'gauge', 'Runs that have not finished.',
	crabtel_private.label('workspace', workspace_id), count(*)
FROM crabtel.runs
WHERE ended_at IS NULL
GROUP BY workspace_id
UNION ALL
SELECT
	'sandboxes', 'gauge', 'Sandboxes that are not deleted, by template and status.',
	concat_ws(
		',', crabtel_private.label('workspace', workspace_id),
		crabtel_private.label('template', coalesce(template, '')),
		crabtel_private.label('status', coalesce(nullif(status, ''), 'unknown'))
	),
	count(*)
FROM crabtel.sandboxes
WHERE status IS DISTINCT FROM 'deleted'
GROUP BY 4
UNION ALL
SELECT
	'rollup_lag_seconds', 'gauge', 'How long the oldest closed hour has waited to be packed.',
	crabtel_private.label('workspace', workspace_id), seconds
FROM crabtel_private.rollup_lags(now())
WHERE crabtel_private.may_use_workspace(NULL, workspace_id)
UNION ALL
SELECT DISTINCT
	'alerts', 'gauge', 'Alerts that are pending or firing.',
	(
		SELECT string_agg(crabtel_private.label(key, value), ',' ORDER BY key)
		FROM jsonb_each_text(
			labels || jsonb_build_object('alertname', name, 'alertstate', state, 'severity', severity, 'workspace', workspace_id)
		)
	),
	1
FROM crabtel.alerts
WHERE resolved_at IS NULL;

CREATE VIEW crabtel_private.metering_metrics WITH (security_invoker) AS
SELECT
	'metering_' || metric.name AS name, 'gauge' AS type, metric.help,
	crabtel_private.label('source', source) || ',' || crabtel_private.label('workspace', workspace_id) AS labels,
	metric.value::double precision
FROM crabtel.metering
CROSS JOIN LATERAL (VALUES
	('sandboxes', 'Sandboxes in the node''s latest report.', sandboxes),
	('unique_bytes', 'Memory that forks do not share.', unique_bytes),
	('naive_bytes', 'Memory, with shared pages counted for each fork.', naive_bytes),
	('cow_aware_bytes', 'Memory, with shared pages counted once.', cow_aware_bytes),
	('cow_savings_bytes', 'Memory that sharing saves.', cow_savings_bytes),
	('disk_unique_bytes', 'Disk that forks do not share.', disk_unique_bytes),
	('disk_naive_bytes', 'Disk, with shared blocks counted for each fork.', disk_naive_bytes),
	('disk_cow_aware_bytes', 'Disk, with shared blocks counted once.', disk_cow_aware_bytes),
	('disk_cow_savings_bytes', 'Disk that sharing saves.', disk_cow_savings_bytes)
) AS metric (name, help, value);

-- A histogram's lines have a suffix, and a last label that must not decide their order.
CREATE VIEW crabtel_private.boot_metrics WITH (security_invoker) AS
WITH binned AS (
	SELECT
		crabtel_private.label('workspace', hourly.workspace_id) || ','
			|| crabtel_private.label('template', hourly.template) AS labels,
		bin, count, measured.total
	FROM crabtel_private.tallies AS hourly, crabtel_private.bins_of(hourly) AS measured
	WHERE hour = '-infinity'
), lines (labels, place, suffix, last_label, value) AS (
	SELECT
		labels, place, '_bucket',
		',' || crabtel_private.label('le', replace((bound / 1000)::text, 'Infinity', '+Inf')),
		coalesce(sum(count) FILTER (WHERE bin <= bound), 0)::double precision
	FROM binned, unnest(crabtel_private.boot_bounds()) WITH ORDINALITY AS bounds (bound, place)
	GROUP BY labels, place, bound
	UNION ALL
	SELECT labels, 100, '_sum', '', sum(total) / 1000 FROM binned GROUP BY labels
	UNION ALL
	SELECT labels, 101, '_count', '', sum(count) FROM binned GROUP BY labels
)
SELECT
	'boot_duration_seconds' AS name, 'histogram' AS type, 'How long sandboxes took to boot.' AS help,
	labels, value, place, suffix, last_label
FROM lines;

CREATE VIEW crabtel_private.source_metrics WITH (security_invoker) AS
SELECT
	'source_' || metric.name AS name, metric.type, metric.help,
	crabtel_private.label('source', source.name) || ',' || crabtel_private.label('workspace', workspace_id)
		AS labels,
	metric.value
FROM crabtel.source_status AS source
CROSS JOIN LATERAL (VALUES
	('up', 'gauge', 'Whether the source is being read.',
		CASE WHEN state <> 'paused' THEN crabtel_private.is_reading(state)::integer END),
	('lag_seconds', 'gauge', 'How long the source has had unread data.',
		extract(epoch FROM lag)::double precision),
	('lag_bytes', 'gauge', 'Data that is known and not yet stored.', lag_bytes),
	('accepted_total', 'counter', 'Records stored.', accepted),
	('rejected_total', 'counter', 'Records rejected.', rejected),
	('skipped_total', 'counter', 'Lines skipped while the database was blocked.', skipped),
	('gaps_total', 'counter', 'Files that went away with lines perhaps unread.', gaps)
) AS metric (name, type, help, value);

CREATE VIEW crabtel_private.warehouse_metrics WITH (security_invoker) AS
SELECT 'warehouse_' || metric.name AS name, metric.type, metric.help, crabtel_private.label('store', store) AS labels, metric.value
FROM crabtel.warehouse_status
CROSS JOIN LATERAL (VALUES
	('up', 'gauge', 'Whether the latest round of shipping succeeded.', CASE WHEN state <> 'paused' THEN (last_error IS NULL)::integer END),
	('lag_seconds', 'gauge', 'How long the oldest unshipped row has waited.', extract(epoch FROM lag)::double precision),
	('hold_left_seconds', 'gauge', 'Time until retention lets an unshipped row go.', extract(epoch FROM held_until - now())),
	('shipped_rows_total', 'counter', 'Rows sent to the warehouse.', shipped_rows)
) AS metric (name, type, help, value);

CREATE VIEW crabtel_private.worker_metrics WITH (security_invoker) AS
SELECT
	'worker_' || metric.name AS name, metric.type, metric.help,
	crabtel_private.label('worker', workers.name) AS labels, metric.value
FROM crabtel.workers
CROSS JOIN LATERAL (VALUES
	('up', 'gauge', 'Whether the worker is at work.', (state = 'running')::integer),
	('heartbeat_age_seconds', 'gauge', 'Time since the worker last reported; normally under 2.',
		float8larger(0, extract(epoch FROM clock_timestamp() - heartbeat_at))),
	('starts_total', 'counter', 'Times that the worker was started.', starts),
	('processed_total', 'counter', 'Samples or records stored, or pages of rings swept.', processed),
	('failed_total', 'counter', 'Tries that a peer made fail.', failed),
	('errors_total', 'counter', 'Transactions that ended in an error.', errors)
) AS metric (name, type, help, value);

CREATE FUNCTION crabtel_private.add_series(
	state internal, name text, type text, help text, labels text, value double precision, place bigint,
	suffix text, last_label text
) RETURNS internal
LANGUAGE c IMMUTABLE AS 'MODULE_PATHNAME', 'crabtel_add_series';

CREATE FUNCTION crabtel_private.write_series(state internal) RETURNS text
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_write_series';

CREATE AGGREGATE crabtel_private.exposition(text, text, text, text, double precision, bigint, text, text) (
	SFUNC = crabtel_private.add_series, STYPE = internal, FINALFUNC = crabtel_private.write_series
);

CREATE FUNCTION crabtel.prometheus() RETURNS text
LANGUAGE sql SET jit = off
BEGIN ATOMIC
	WITH plain AS (
		TABLE crabtel_private.lease_metrics
		UNION ALL TABLE crabtel_private.workspace_metrics
		UNION ALL TABLE crabtel_private.source_metrics
		UNION ALL TABLE crabtel_private.metering_metrics
		UNION ALL TABLE crabtel_private.warehouse_metrics
		UNION ALL TABLE crabtel_private.worker_metrics
		UNION ALL TABLE crabtel_private.disk_metrics
	), series AS (
		TABLE crabtel_private.boot_metrics
		UNION ALL SELECT *, 0, '', '' FROM plain
	)
	SELECT crabtel_private.exposition(name, type, help, labels, value, place, suffix, last_label) FROM series;
END;
COMMENT ON FUNCTION crabtel.prometheus IS 'Your workspaces and the workers, as Prometheus text';

GRANT SELECT ON
	crabtel_private.lease_metrics, crabtel_private.workspace_metrics, crabtel_private.source_metrics,
	crabtel_private.worker_metrics, crabtel_private.boot_metrics, crabtel_private.metering_metrics,
	crabtel_private.warehouse_metrics
TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.prometheus, crabtel_private.exposition TO crabtel_reader;
