-- GemPBA jobs: what is stored of them.  The frames' columns are the fields in src/formats/gempba/gempba.c.

CREATE TABLE crabtel_private.jobs (
	id text COLLATE "C" PRIMARY KEY DEFAULT 'job_' || right(gen_random_uuid()::text, 12),
	workspace_id text NOT NULL,
	source text NOT NULL,
	run_id text,
	center text,
	schema_version integer NOT NULL,
	started_at timestamptz NOT NULL,
	first_seen_at timestamptz NOT NULL,
	last_seen_at timestamptz NOT NULL,
	elapsed_seconds bigint NOT NULL DEFAULT 0,
	paused boolean NOT NULL DEFAULT false,
	final boolean NOT NULL DEFAULT false,
	topology_hash bigint,
	newest_frame_at timestamptz,
	-- Frames up to here have left the ring for the trend.
	ring_starts_after timestamptz NOT NULL DEFAULT '-infinity',
	created_at timestamptz NOT NULL DEFAULT clock_timestamp()
) WITH (fillfactor = 70);
CREATE INDEX jobs_by_source ON crabtel_private.jobs (workspace_id, source, first_seen_at);

-- One column, so that a plan made while the table was small cannot mistake the two indexes for each other.
CREATE FUNCTION crabtel_private.job_key(workspace text, source text, identity text) RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN hashtextextended(identity COLLATE "C", hashtextextended(source COLLATE "C", hashtextextended(workspace COLLATE "C", 0)));

CREATE INDEX jobs_by_identity
ON crabtel_private.jobs (crabtel_private.job_key(workspace_id, source, coalesce(run_id, center, '')), first_seen_at);

CALL crabtel_private.restrict_rows('crabtel_private.jobs');
SELECT pg_extension_config_dump('crabtel_private.jobs', '');

CREATE TABLE crabtel_private.worker_frames (
	job_id text COLLATE "C",
	ts timestamptz NOT NULL,
	worker_id bigint,
	seq_no bigint,
	worker_local_ms bigint,
	tasks_local_total numeric,
	tasks_sent_total numeric,
	tasks_recv_total numeric,
	tasks_running bigint,
	scheduler_pending_count bigint,
	idle_microseconds_per_worker numeric,
	process_cpu_pct double precision,
	process_rss_bytes numeric,
	process_threads bigint,
	PRIMARY KEY (job_id, worker_id, seq_no)
);
CREATE INDEX worker_frames_by_age ON crabtel_private.worker_frames (job_id, ts);

-- Each worker's latest frame, which becomes its final totals.
CREATE TABLE crabtel_private.job_workers (
	LIKE crabtel_private.worker_frames,
	counters jsonb,
	edges_to integer[],
	edges_bytes bigint[],
	edges_count bigint[],
	PRIMARY KEY (job_id, worker_id)
) WITH (fillfactor = 40);

-- Rewritten twice a second, so not worth compressing.
ALTER TABLE crabtel_private.job_workers
	ALTER edges_to SET STORAGE external,
	ALTER edges_bytes SET STORAGE external,
	ALTER edges_count SET STORAGE external;

CREATE TABLE crabtel_private.node_frames (
	job_id text COLLATE "C",
	ts timestamptz NOT NULL,
	sentinel_worker_id bigint,
	sentinel_local_ms bigint,
	hostname text,
	socket_count bigint,
	logical_cores bigint,
	mem_total_bytes numeric,
	mem_avail_bytes numeric,
	cgroup_mem_used_bytes numeric,
	cgroup_mem_limit_bytes numeric,
	sockets jsonb,
	net_aggregate jsonb,
	disk_aggregate jsonb,
	PRIMARY KEY (job_id, hostname, sentinel_local_ms)
);
CREATE INDEX node_frames_by_age ON crabtel_private.node_frames (job_id, ts);

CREATE TABLE crabtel_private.job_nodes (
	LIKE crabtel_private.node_frames,
	PRIMARY KEY (job_id, hostname)
) WITH (fillfactor = 40);

-- Minutes of frames that have left the rings.  Every column merges by sum, least or greatest.
CREATE TABLE crabtel_private.worker_minutes (
	job_id text COLLATE "C",
	minute timestamptz,
	worker_id bigint,
	frames bigint,
	first_ts timestamptz,
	last_ts timestamptz,
	first_tasks numeric,
	last_tasks numeric,
	first_idle numeric,
	last_idle numeric,
	cpu_pct_sum double precision,
	peak_rss_bytes numeric,
	last_seq_no bigint,
	PRIMARY KEY (job_id, worker_id, minute)
) WITH (fillfactor = 70);

CREATE TABLE crabtel_private.node_minutes (
	job_id text COLLATE "C",
	minute timestamptz,
	hostname text,
	least_mem_avail_bytes numeric,
	peak_cgroup_mem_used_bytes numeric,
	cgroup_mem_limit_bytes numeric,
	last_local_ms bigint,
	PRIMARY KEY (job_id, hostname, minute)
) WITH (fillfactor = 70);

CREATE TABLE crabtel_private.job_topologies (
	job_id text COLLATE "C",
	ts timestamptz,
	topology jsonb NOT NULL,
	PRIMARY KEY (job_id, ts)
);

-- Its arguments are the tables whose rows go with their job.
CREATE FUNCTION crabtel_private.forget_job() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	part text;
BEGIN
	FOREACH part IN ARRAY TG_ARGV LOOP
		EXECUTE format('DELETE FROM crabtel_private.%I WHERE job_id = $1', part) USING OLD.id;
	END LOOP;
	RETURN NULL;
END
$$;

DO $$
DECLARE
	parts CONSTANT text[] :=
		'{worker_frames,job_workers,node_frames,job_nodes,worker_minutes,node_minutes,job_topologies}';
	part text;
BEGIN
	FOREACH part IN ARRAY parts LOOP
		part := 'crabtel_private.' || part;
		CALL crabtel_private.restrict_rows(part, 'job_id IN (SELECT id FROM crabtel_private.jobs)');
		PERFORM pg_extension_config_dump(part, '');
	END LOOP;

	EXECUTE format(
		'CREATE TRIGGER forget AFTER DELETE ON crabtel_private.jobs
		FOR EACH ROW EXECUTE FUNCTION crabtel_private.forget_job(%s)',
		array_to_string(parts, ', ')
	);
END
$$;

-- The index's expression is simplified by whoever first opens the table, and all must get the same.
GRANT EXECUTE ON FUNCTION crabtel_private.job_key TO crabtel_reader;
