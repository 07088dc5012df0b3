-- GemPBA jobs: what users see of them.

CREATE VIEW crabtel.jobs WITH (security_invoker) AS
SELECT
	id, workspace_id, source, started_at, last_seen_at,
	CASE
		WHEN final THEN 'finished'
		WHEN EXISTS (
			SELECT
			FROM crabtel_private.jobs AS next
			WHERE (next.workspace_id, next.source) = (job.workspace_id, job.source)
				AND (next.first_seen_at, next.created_at) > (job.last_seen_at, job.created_at)
		) THEN 'ended'
		WHEN last_seen_at < now() - interval '30 s' THEN 'silent'
		WHEN paused THEN 'paused'
		ELSE 'running'
	END AS state,
	schema_version, run_id, elapsed_seconds,
	(
		SELECT topology -> 'run'
		FROM crabtel_private.job_topologies
		WHERE job_id = job.id
		ORDER BY ts DESC
		LIMIT 1
	) AS setup
FROM crabtel_private.jobs AS job;
COMMENT ON VIEW crabtel.jobs IS 'One row per GemPBA run';

CREATE VIEW crabtel.worker_frames WITH (security_invoker) AS TABLE crabtel_private.worker_frames;
COMMENT ON VIEW crabtel.worker_frames IS 'The workers'' frames of the last crabtel.frame_ring of each job';

CREATE VIEW crabtel.node_frames WITH (security_invoker) AS TABLE crabtel_private.node_frames;
COMMENT ON VIEW crabtel.node_frames IS 'The hosts'' frames of the last crabtel.frame_ring of each job';

CREATE VIEW crabtel.worker_totals WITH (security_invoker) AS
SELECT
	job_id, ts, worker_id, seq_no, tasks_local_total, tasks_sent_total, tasks_recv_total,
	idle_microseconds_per_worker, counters
FROM crabtel_private.job_workers;
COMMENT ON VIEW crabtel.worker_totals IS 'Each worker''s latest totals; they outlive the ring';

CREATE FUNCTION crabtel_private.unsigned(bits bigint) RETURNS numeric
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN bits < 0 THEN bits + 18446744073709551616 ELSE bits END;

CREATE VIEW crabtel.worker_edges WITH (security_invoker) AS
SELECT
	job_id,
	worker_id AS from_worker,
	edge.target::bigint AS to_worker,
	crabtel_private.unsigned(edge.bytes) AS bytes,
	crabtel_private.unsigned(edge.count) AS count
FROM crabtel_private.job_workers, unnest(edges_to, edges_bytes, edges_count) AS edge (target, bytes, count);
COMMENT ON VIEW crabtel.worker_edges IS 'Who has sent how much to whom: the latest totals';

-- NULL, and never negative, where a counter or the clock has gone back.
CREATE FUNCTION crabtel_private.rate(increase numeric, seconds numeric) RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN increase >= 0 AND seconds > 0 THEN (increase / seconds)::double precision END;

-- Idle time is credited in jumps, so a share could pass 1.
CREATE FUNCTION crabtel_private.idle_share(microseconds numeric, seconds numeric)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN float8smaller(1, crabtel_private.rate(microseconds / 1000000, seconds));

CREATE VIEW crabtel_private.latest_topologies WITH (security_invoker) AS
SELECT job.id AS job_id, latest.topology
FROM crabtel_private.jobs AS job
CROSS JOIN LATERAL (
	SELECT topology FROM crabtel_private.job_topologies WHERE job_id = job.id ORDER BY ts DESC LIMIT 1
) AS latest;

CREATE VIEW crabtel_private.recent_rates WITH (security_invoker) AS
SELECT
	latest.job_id, latest.worker_id, latest.ts,
	crabtel_private.rate(latest.tasks_local_total - earlier.tasks_local_total, seconds) AS tasks_per_second,
	crabtel_private.rate(latest.tasks_sent_total - earlier.tasks_sent_total, seconds) AS sent_per_second,
	crabtel_private.rate(latest.tasks_recv_total - earlier.tasks_recv_total, seconds) AS recv_per_second,
	crabtel_private.idle_share(
		latest.idle_microseconds_per_worker - earlier.idle_microseconds_per_worker, seconds
	) AS idle_share,
	latest.tasks_running, latest.scheduler_pending_count, latest.process_cpu_pct, latest.process_rss_bytes,
	-- A coordinator hands out work, and has no threads to run any.
	latest.process_threads IS DISTINCT FROM 0 OR latest.tasks_local_total > 0 AS has_threads,
	extract(epoch FROM max(latest.ts) OVER (PARTITION BY latest.job_id) - latest.ts)
		> greatest(5, 3 * seconds / (latest.seq_no - earlier.seq_no)) AS is_silent
FROM crabtel_private.job_workers AS latest
LEFT JOIN LATERAL (
	SELECT *
	FROM (
		SELECT *
		FROM crabtel_private.worker_frames
		WHERE job_id = latest.job_id AND worker_id = latest.worker_id AND seq_no < latest.seq_no
		ORDER BY seq_no DESC
		LIMIT 20
	) AS recent
	ORDER BY seq_no
	LIMIT 1
) AS earlier ON true
CROSS JOIN LATERAL coalesce(
	nullif(latest.worker_local_ms - earlier.worker_local_ms, 0) / 1000.0,
	extract(epoch FROM latest.ts - earlier.ts)
) AS seconds;

CREATE VIEW crabtel.worker_rates WITH (security_invoker) AS
WITH workers AS NOT MATERIALIZED (
	SELECT rates.*, has_threads AND worker_id <> ALL (coordinators.ids) AS runs_tasks
	FROM crabtel_private.recent_rates AS rates
	JOIN (
		SELECT job.id AS job_id, ARRAY(
			SELECT worker::bigint
			FROM crabtel_private.latest_topologies,
				jsonb_path_query(topology, '$.identities[*] ? (@.role == "coordinator").worker_id') AS worker
			WHERE job_id = job.id
		) AS ids
		FROM crabtel_private.jobs AS job
		GROUP BY job.id
	) AS coordinators USING (job_id)
)
SELECT
	job_id, worker_id, ts, tasks_per_second, sent_per_second, recv_per_second, idle_share,
	tasks_running, scheduler_pending_count, process_cpu_pct, process_rss_bytes,
	CASE
		WHEN is_silent THEN 'silent'
		WHEN NOT runs_tasks THEN 'coordinator'
		WHEN tasks_per_second
			< avg(tasks_per_second) FILTER (WHERE runs_tasks AND NOT is_silent) OVER (PARTITION BY job_id) / 2
			THEN 'straggling'
		ELSE 'working'
	END AS state
FROM workers;
COMMENT ON VIEW crabtel.worker_rates IS 'Each worker''s rates over its last 20 frames, and its state';

CREATE VIEW crabtel.job_summary WITH (security_invoker) AS
SELECT
	job_id,
	count(*) AS workers,
	count(*) FILTER (WHERE state = 'silent') AS silent,
	count(*) FILTER (WHERE state = 'straggling') AS straggling,
	sum(tasks_per_second) FILTER (WHERE at_work) AS tasks_per_second,
	avg(idle_share) FILTER (WHERE at_work) AS idle_share,
	max(tasks_per_second) FILTER (WHERE at_work)
		/ nullif(avg(tasks_per_second) FILTER (WHERE at_work), 0) AS imbalance
FROM crabtel.worker_rates
CROSS JOIN LATERAL (SELECT state IN ('working', 'straggling')) AS worker (at_work)
GROUP BY job_id;
COMMENT ON VIEW crabtel.job_summary IS
	'Each job''s throughput; imbalance is the fastest worker''s rate over the mean';

CREATE VIEW crabtel.job_hosts WITH (security_invoker) AS
SELECT
	job_id, hostname, ts, logical_cores, mem_total_bytes, mem_avail_bytes,
	cgroup_mem_used_bytes, cgroup_mem_limit_bytes,
	round(100 * CASE
		WHEN cgroup_mem_limit_bytes < coalesce(mem_total_bytes, 'Infinity')
			THEN cgroup_mem_used_bytes / cgroup_mem_limit_bytes
		ELSE 1 - mem_avail_bytes / mem_total_bytes
	END, 2) AS memory_percent,
	CASE WHEN cgroup_mem_limit_bytes < coalesce(mem_total_bytes, 'Infinity') THEN 'cgroup' ELSE 'host' END
		AS memory_scope
FROM crabtel_private.job_nodes;
COMMENT ON VIEW crabtel.job_hosts IS 'Each host''s latest memory, against its cgroup limit if it has one';

CREATE VIEW crabtel.worker_trend WITH (security_invoker) AS
SELECT
	job.id AS job_id, minute, worker_id, last_tasks AS tasks_local_total,
	crabtel_private.rate(last_tasks - tasks_before, seconds) AS tasks_per_second,
	crabtel_private.idle_share(last_idle - idle_before, seconds) AS idle_share,
	cpu_pct, peak_rss_bytes, frames
FROM crabtel_private.jobs AS job
CROSS JOIN LATERAL (
	SELECT
		minute, worker_id, sum(frames)::bigint AS frames,
		max(last_tasks) AS last_tasks,
		max(last_idle) AS last_idle,
		coalesce(lag(max(last_tasks)) OVER in_order, min(first_tasks)) AS tasks_before,
		coalesce(lag(max(last_idle)) OVER in_order, min(first_idle)) AS idle_before,
		extract(epoch FROM max(last_ts) - coalesce(lag(max(last_ts)) OVER in_order, min(first_ts))) AS seconds,
		sum(cpu_pct_sum) / sum(frames) AS cpu_pct,
		max(peak_rss_bytes) AS peak_rss_bytes
	FROM (
		SELECT * FROM crabtel_private.worker_minutes WHERE job_id = job.id
		UNION ALL
		SELECT * FROM crabtel_private.worker_ring_minutes(job.id, 'infinity')
	) AS parts
	GROUP BY worker_id, minute
	WINDOW in_order AS (PARTITION BY worker_id ORDER BY minute)
) AS minutes;
COMMENT ON VIEW crabtel.worker_trend IS 'Each worker by the minute, over the whole job';

CREATE VIEW crabtel.node_trend WITH (security_invoker) AS
SELECT job.id AS job_id, minutes.*
FROM crabtel_private.jobs AS job
CROSS JOIN LATERAL (
	SELECT
		minute, hostname,
		min(least_mem_avail_bytes) AS least_mem_avail_bytes,
		max(peak_cgroup_mem_used_bytes) AS peak_cgroup_mem_used_bytes,
		max(cgroup_mem_limit_bytes) AS cgroup_mem_limit_bytes
	FROM (
		SELECT * FROM crabtel_private.node_minutes WHERE job_id = job.id
		UNION ALL
		SELECT * FROM crabtel_private.node_ring_minutes(job.id, 'infinity')
	) AS parts
	GROUP BY hostname, minute
) AS minutes;
COMMENT ON VIEW crabtel.node_trend IS 'Each host''s memory by the minute, over the whole job';

GRANT SELECT ON
	crabtel.jobs, crabtel.worker_frames, crabtel.node_frames, crabtel.worker_totals, crabtel.worker_edges,
	crabtel.worker_rates, crabtel.job_summary, crabtel.job_hosts, crabtel.worker_trend, crabtel.node_trend,
	crabtel_private.latest_topologies, crabtel_private.recent_rates
TO crabtel_reader;
GRANT DELETE ON crabtel.jobs, crabtel_private.jobs TO crabtel_writer;
GRANT EXECUTE ON FUNCTION crabtel_private.unsigned, crabtel_private.rate, crabtel_private.idle_share
TO crabtel_reader;
