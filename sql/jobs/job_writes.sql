-- How GemPBA lines get into the tables of jobs.sql.  src/storage/jobs/job.c and frames.c call these.

-- The jobs of a source that a line could belong to, and that were first seen closest to its time.  Only a few can
-- overlap, so the work does not grow with their number.
CREATE FUNCTION crabtel_private.jobs_near(
	workspace text, source_name text, line_run_id text, line_center text, line_ts timestamptz
) RETURNS text[]
LANGUAGE plpgsql STABLE SET enable_sort = off AS $$
DECLARE
	few CONSTANT integer := 16;
BEGIN
	IF line_run_id IS NULL AND line_center IS NULL THEN
		RETURN ARRAY(
			(
				SELECT id FROM crabtel_private.jobs
				WHERE workspace_id = workspace AND source = source_name AND run_id IS NULL AND first_seen_at <= line_ts
				ORDER BY first_seen_at DESC LIMIT few
			)
			UNION ALL
			(
				SELECT id FROM crabtel_private.jobs
				WHERE workspace_id = workspace AND source = source_name AND run_id IS NULL AND first_seen_at > line_ts
				ORDER BY first_seen_at LIMIT few
			)
		);
	END IF;

	-- A job whose center is not known yet may be any center's.
	RETURN ARRAY(
		SELECT id
		FROM unnest(CASE WHEN line_run_id IS NULL THEN ARRAY[line_center, ''] ELSE ARRAY[line_run_id] END) AS identity
		CROSS JOIN LATERAL (
			(
				SELECT id, run_id FROM crabtel_private.jobs
				WHERE crabtel_private.job_key(workspace_id, source, coalesce(run_id, center, ''))
						= crabtel_private.job_key(workspace, source_name, identity)
					AND first_seen_at <= line_ts
				ORDER BY first_seen_at DESC LIMIT few
			)
			UNION ALL
			(
				SELECT id, run_id FROM crabtel_private.jobs
				WHERE crabtel_private.job_key(workspace_id, source, coalesce(run_id, center, ''))
						= crabtel_private.job_key(workspace, source_name, identity)
					AND first_seen_at > line_ts
				ORDER BY first_seen_at LIMIT few
			)
		) AS near
		WHERE run_id IS NOT DISTINCT FROM line_run_id
	);
END
$$;

-- The job that a line is likeliest to belong to: one that covers its time, else one that began
-- with it, else the latest before it.  The caller decides whether it does.
CREATE FUNCTION crabtel_private.find_job(
	workspace text, source_name text, line_run_id text, line_center text, line_ts timestamptz,
	line_start timestamptz
) RETURNS SETOF crabtel_private.jobs
LANGUAGE plpgsql AS $$
BEGIN
	RETURN QUERY
	SELECT *
	FROM crabtel_private.jobs
	WHERE id = ANY (crabtel_private.jobs_near(workspace, source_name, line_run_id, line_center, line_ts))
		AND (workspace_id = workspace AND source = source_name) IS TRUE
	ORDER BY
		line_ts BETWEEN first_seen_at AND last_seen_at DESC,
		first_seen_at > line_ts AND abs(extract(epoch FROM started_at - line_start)) <= 2 DESC,
		first_seen_at <= line_ts DESC,
		first_seen_at DESC,
		created_at DESC
	LIMIT 1
	FOR NO KEY UPDATE;
END
$$;

CREATE FUNCTION crabtel_private.create_job(
	workspace text, source_name text, line_run_id text, version bigint, line_ts timestamptz,
	line_start timestamptz
) RETURNS SETOF crabtel_private.jobs
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel_private.jobs (
		workspace_id, source, run_id, schema_version, started_at, first_seen_at, last_seen_at
	)
	VALUES (workspace, source_name, line_run_id, version, line_start, line_ts, line_ts)
	RETURNING *;
END;

CREATE FUNCTION crabtel_private.update_job(
	job text, new_center text, first_seen timestamptz, last_seen timestamptz, elapsed bigint,
	is_paused boolean, is_final boolean, new_topology_hash bigint
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	UPDATE crabtel_private.jobs
	SET center = new_center,
		first_seen_at = first_seen,
		last_seen_at = last_seen,
		elapsed_seconds = elapsed,
		paused = is_paused,
		final = is_final,
		topology_hash = new_topology_hash
	WHERE id = job;
END
$$;

CREATE FUNCTION crabtel_private.add_topology(job text, line_ts timestamptz, seen jsonb) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel_private.job_topologies
	SELECT job, line_ts, seen
	WHERE seen IS DISTINCT FROM (
		SELECT topology FROM crabtel_private.job_topologies WHERE job_id = job ORDER BY ts DESC LIMIT 1
	)
	ON CONFLICT (job_id, ts) DO UPDATE SET topology = excluded.topology;
END;

-- The rings by minute, in the shape of worker_minutes and node_minutes.
CREATE FUNCTION crabtel_private.worker_ring_minutes(job text, until timestamptz)
RETURNS SETOF crabtel_private.worker_minutes
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
	SELECT
		job_id, date_bin('1 min', ts, 'epoch') AS minute, worker_id, count(*), min(ts), max(ts),
		min(tasks_local_total), max(tasks_local_total),
		min(idle_microseconds_per_worker), max(idle_microseconds_per_worker),
		sum(process_cpu_pct), max(process_rss_bytes), max(seq_no)
	FROM crabtel_private.worker_frames
	WHERE job_id = job AND ts <= until
	GROUP BY job_id, minute, worker_id;
END;

CREATE FUNCTION crabtel_private.node_ring_minutes(job text, until timestamptz)
RETURNS SETOF crabtel_private.node_minutes
LANGUAGE sql STABLE PARALLEL SAFE
BEGIN ATOMIC
	SELECT
		job_id, date_bin('1 min', ts, 'epoch') AS minute, hostname,
		min(mem_avail_bytes), max(cgroup_mem_used_bytes), max(cgroup_mem_limit_bytes), max(sentinel_local_ms)
	FROM crabtel_private.node_frames
	WHERE job_id = job AND ts <= until
	GROUP BY job_id, minute, hostname;
END;

-- Move the frames up to "until" out of the rings and into the trend.
CREATE FUNCTION crabtel_private.trim_frames(job text, until timestamptz) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.worker_minutes AS kept
	SELECT * FROM crabtel_private.worker_ring_minutes(job, until)
	ON CONFLICT (job_id, worker_id, minute) DO UPDATE
	SET frames = kept.frames + excluded.frames,
		last_ts = excluded.last_ts,
		first_tasks = least(kept.first_tasks, excluded.first_tasks),
		last_tasks = greatest(kept.last_tasks, excluded.last_tasks),
		first_idle = least(kept.first_idle, excluded.first_idle),
		last_idle = greatest(kept.last_idle, excluded.last_idle),
		cpu_pct_sum = coalesce(kept.cpu_pct_sum + excluded.cpu_pct_sum, kept.cpu_pct_sum, excluded.cpu_pct_sum),
		peak_rss_bytes = greatest(kept.peak_rss_bytes, excluded.peak_rss_bytes),
		last_seq_no = greatest(kept.last_seq_no, excluded.last_seq_no);

	INSERT INTO crabtel_private.node_minutes AS kept
	SELECT * FROM crabtel_private.node_ring_minutes(job, until)
	ON CONFLICT (job_id, hostname, minute) DO UPDATE
	SET least_mem_avail_bytes = least(kept.least_mem_avail_bytes, excluded.least_mem_avail_bytes),
		peak_cgroup_mem_used_bytes =
			greatest(kept.peak_cgroup_mem_used_bytes, excluded.peak_cgroup_mem_used_bytes),
		cgroup_mem_limit_bytes = greatest(kept.cgroup_mem_limit_bytes, excluded.cgroup_mem_limit_bytes),
		last_local_ms = greatest(kept.last_local_ms, excluded.last_local_ms);

	DELETE FROM crabtel_private.worker_frames WHERE job_id = job AND ts <= until;
	DELETE FROM crabtel_private.node_frames WHERE job_id = job AND ts <= until;
	UPDATE crabtel_private.jobs SET ring_starts_after = until WHERE id = job;
END
$$;

-- A dead host's last frame comes with every line, also after it has left the ring.
CREATE FUNCTION crabtel_private.add_node_frames(
	frames crabtel_private.node_frames[], ring_start timestamptz, stored_until timestamptz
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	WITH fresh AS (
		SELECT DISTINCT ON (hostname, sentinel_local_ms) *
		FROM unnest(frames) AS frame
		WHERE NOT EXISTS (
			SELECT
			FROM crabtel_private.job_nodes AS latest
			WHERE (latest.job_id, latest.hostname, latest.sentinel_local_ms)
				= (frame.job_id, frame.hostname, frame.sentinel_local_ms)
		)
		ORDER BY hostname, sentinel_local_ms, ts
	), into_ring AS (
		INSERT INTO crabtel_private.node_frames
		SELECT *
		FROM fresh
		WHERE ts > ring_start AND (ts > stored_until OR NOT EXISTS (
			SELECT
			FROM crabtel_private.node_minutes AS kept
			WHERE (kept.job_id, kept.hostname) = (fresh.job_id, fresh.hostname)
				AND kept.last_local_ms >= fresh.sentinel_local_ms
		))
		ON CONFLICT DO NOTHING
	)
	INSERT INTO crabtel_private.job_nodes AS latest
	SELECT DISTINCT ON (hostname) * FROM fresh ORDER BY hostname, ts DESC, sentinel_local_ms DESC
	ON CONFLICT (job_id, hostname) DO UPDATE
	SET (
		job_id, ts, sentinel_worker_id, sentinel_local_ms, hostname, socket_count, logical_cores,
		mem_total_bytes, mem_avail_bytes, cgroup_mem_used_bytes, cgroup_mem_limit_bytes, sockets,
		net_aggregate, disk_aggregate
	) = ROW(excluded.*)
	WHERE excluded.ts >= latest.ts;
END
$$;

CREATE FUNCTION crabtel_private.add_frames(
	job text, frames crabtel_private.worker_frames[], latest crabtel_private.job_workers[],
	node_frames crabtel_private.node_frames[], ring_seconds bigint
) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	ring CONSTANT interval := make_interval(secs => ring_seconds);
	-- Frames leave in steps, since each move rewrites a minute of every worker.
	step CONSTANT interval := least(ring / 10, '5 s');
	stored_until CONSTANT timestamptz := (SELECT newest_frame_at FROM crabtel_private.jobs WHERE id = job);
	ring_start timestamptz;
	cutoff timestamptz;
BEGIN
	UPDATE crabtel_private.jobs
	SET newest_frame_at = greatest(
		newest_frame_at, (SELECT max(ts) FROM unnest(latest)), (SELECT max(ts) FROM unnest(node_frames))
	)
	WHERE id = job
	RETURNING ring_starts_after, date_bin(step, newest_frame_at - ring + step, 'epoch')
	INTO ring_start, cutoff;

	-- A line that is loaded again can be within the ring, and yet repeat a frame that has left it.
	INSERT INTO crabtel_private.worker_frames
	SELECT *
	FROM unnest(frames) AS frame
	WHERE ts > ring_start AND (ts > stored_until OR NOT EXISTS (
		SELECT
		FROM crabtel_private.worker_minutes AS kept
		WHERE (kept.job_id, kept.worker_id) = (job, frame.worker_id) AND kept.last_seq_no >= frame.seq_no
	))
	ON CONFLICT DO NOTHING;

	INSERT INTO crabtel_private.job_workers
	SELECT * FROM unnest(latest)
	ON CONFLICT (job_id, worker_id) DO UPDATE
	SET (
		job_id, ts, worker_id, seq_no, worker_local_ms, tasks_local_total, tasks_sent_total,
		tasks_recv_total, tasks_running, scheduler_pending_count, idle_microseconds_per_worker,
		process_cpu_pct, process_rss_bytes, process_threads, counters, edges_to, edges_bytes, edges_count
	) = ROW(excluded.*);

	PERFORM crabtel_private.add_node_frames(node_frames, ring_start, stored_until);
	IF cutoff > ring_start THEN
		PERFORM crabtel_private.trim_frames(job, cutoff);
	END IF;
END
$$;

GRANT EXECUTE ON FUNCTION crabtel_private.worker_ring_minutes, crabtel_private.node_ring_minutes
TO crabtel_reader;
