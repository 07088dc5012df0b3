-- The reports.  crabtel_report() checks a public function's arguments and workspace, and calls the
-- private one of the same name as the owner: so those must keep to that workspace.
--
-- With "fleet", three of them take the same figures from the warehouse.
-- A quantile is the first bin by which that share of the values has been seen.

CREATE TYPE crabtel.overview_bucket AS (
	bucket timestamptz,
	sandboxes_running bigint,
	vcpu_hours double precision,
	memory_gib_hours double precision,
	boot_p50_ms double precision,
	boot_p99_ms double precision,
	creates bigint,
	failures bigint,
	requests bigint,
	request_errors bigint,
	request_p50_ms double precision,
	request_p95_ms double precision,
	request_p99_ms double precision,
	cpu_hours double precision,
	boot_p95_ms double precision,
	warm_boots bigint
);

CREATE FUNCTION crabtel_private.overview(
	workspace text, since timestamptz, until timestamptz, step interval, origin timestamptz, fleet boolean
) RETURNS SETOF crabtel.overview_bucket
LANGUAGE plpgsql STABLE AS $$
DECLARE
	measures CONSTANT text[] := '{boot,warm_boot,failure,request,request_error}'::text[];
BEGIN
	RETURN QUERY
	WITH binned AS (
		SELECT date_bin(step, ts, origin) AS bucket, measure, bin, sum(count)::bigint AS count
		FROM (
			SELECT *
			FROM crabtel_private.measured_between(
				workspace, since, until, measures,
				by_hour => extract(epoch FROM step) % 3600 = 0 AND origin = crabtel_private.hour_of(origin)
			)
			WHERE NOT fleet
			UNION ALL
			SELECT * FROM crabtel_private.measured_in_warehouse(workspace, since, until, measures, step, origin) WHERE fleet
		) AS measured
		GROUP BY 1, 2, 3
	), ranked AS (
		SELECT *, sum(count::float8) OVER (alike ORDER BY bin) / sum(count::float8) OVER alike AS share
		FROM binned
		WINDOW alike AS (PARTITION BY bucket, measure, bin IS NULL)
	), counted AS (
		SELECT
			bucket,
			min(bin) FILTER (WHERE measure = 'boot' AND share >= 0.5) AS boot_p50,
			min(bin) FILTER (WHERE measure = 'boot' AND share >= 0.95) AS boot_p95,
			min(bin) FILTER (WHERE measure = 'boot' AND share >= 0.99) AS boot_p99,
			min(bin) FILTER (WHERE measure = 'request' AND share >= 0.5) AS request_p50,
			min(bin) FILTER (WHERE measure = 'request' AND share >= 0.95) AS request_p95,
			min(bin) FILTER (WHERE measure = 'request' AND share >= 0.99) AS request_p99,
			sum(count) FILTER (WHERE measure = 'boot')::bigint AS boots,
			sum(count) FILTER (WHERE measure = 'warm_boot')::bigint AS warm_boots,
			sum(count) FILTER (WHERE measure = 'failure')::bigint AS failures,
			sum(count) FILTER (WHERE measure = 'request')::bigint AS requests,
			sum(count) FILTER (WHERE measure = 'request_error')::bigint AS errors
		FROM ranked
		GROUP BY bucket
	)
	SELECT
		bucket, sandboxes, vcpu_hours, memory_gib_hours, boot_p50, boot_p99, coalesce(boots, 0),
		coalesce(failures, 0), coalesce(requests, 0), coalesce(errors, 0), request_p50, request_p95,
		request_p99, cpu_hours, boot_p95, coalesce(warm_boots, 0)
	FROM crabtel_private.usage_by_bucket(workspace, since, until, step, origin, fleet)
	LEFT JOIN counted USING (bucket)
	ORDER BY bucket;
END
$$;

-- The default origin is a Monday, so that weeks begin on one.
CREATE FUNCTION crabtel.overview(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT now() - interval '24 hours',
	until timestamptz DEFAULT now(),
	step interval DEFAULT '1 hour',
	origin timestamptz DEFAULT '2000-01-03 00:00Z',
	fleet boolean DEFAULT false
) RETURNS SETOF crabtel.overview_bucket
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.overview IS 'A workspace''s usage, boots, failures and requests, for every bucket';

CREATE TYPE crabtel.series_bucket AS (
	bucket timestamptz,
	cpu_pct double precision,
	mem_bytes double precision,
	peak_cpu_pct double precision,
	peak_mem_bytes double precision,
	net_rx_rate double precision,
	net_tx_rate double precision,
	disk_rd_rate double precision,
	disk_wr_rate double precision,
	net_rx_bytes double precision,
	net_tx_bytes double precision,
	disk_rd_bytes double precision,
	disk_wr_bytes double precision,
	samples bigint
);
COMMENT ON COLUMN crabtel.series_bucket.net_rx_rate IS 'Bytes a second, as are the next three';
COMMENT ON COLUMN crabtel.series_bucket.net_rx_bytes IS 'Moved within the bucket, as are the next three';

CREATE FUNCTION crabtel.sandbox_series(
	workspace_id text DEFAULT 'default',
	sandbox_id text DEFAULT NULL,
	since timestamptz DEFAULT now() - interval '1 hour',
	until timestamptz DEFAULT now(),
	step interval DEFAULT '1 minute',
	origin timestamptz DEFAULT '2000-01-03 00:00Z',
	fleet boolean DEFAULT false
) RETURNS SETOF crabtel.series_bucket
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_sandbox_series';
COMMENT ON FUNCTION crabtel.sandbox_series IS 'A sandbox''s means, peaks and rates, for each bucket with a sample';

CREATE TYPE crabtel.usage_line AS (
	key text,
	vcpu_hours double precision,
	cpu_hours double precision,
	memory_gib_hours double precision,
	creates bigint,
	sandbox_hours double precision,
	sandboxes bigint,
	egress_bytes double precision
);

CREATE FUNCTION crabtel_private.usage_report(
	workspace text, since timestamptz, until timestamptz, group_by text, fleet boolean
) RETURNS SETOF crabtel.usage_line
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY
	WITH used AS (
		SELECT
			sandbox_id, NULL AS booted_as, sum(hours) AS hours, sum(cpu_hours) AS cpu_hours,
			sum(memory_gib_hours) AS memory_gib_hours, 0 AS creates, sum(egress_bytes) AS egress_bytes
		FROM crabtel_private.usage_by_sandbox(workspace, since, until, '1 day', 'epoch', fleet)
		GROUP BY sandbox_id
		UNION ALL
		SELECT nullif(sandbox_id, ''), nullif(template, ''), NULL, NULL, NULL, count, NULL
		FROM (
			SELECT * FROM crabtel_private.measured_between(workspace, since, until, '{create}') WHERE NOT fleet
			UNION ALL
			SELECT * FROM crabtel_private.measured_in_warehouse(workspace, since, until, '{create}', '1 day', 'epoch') WHERE fleet
		) AS created
	), facts AS (
		SELECT sandbox.*
		FROM (SELECT DISTINCT sandbox_id FROM used WHERE NOT fleet) AS wanted
		CROSS JOIN LATERAL (
			SELECT id AS sandbox_id, template, vcpus, labels, first_egress_bytes, first_egress_at
			FROM crabtel.sandboxes
			WHERE workspace_id = workspace AND id = wanted.sandbox_id
			LIMIT 1
		) AS sandbox
		UNION ALL
		SELECT * FROM crabtel_private.warehouse_sandboxes(workspace, since, until) WHERE fleet
	), keyed AS (
		SELECT
			used.*,
			CASE WHEN hours IS NOT NULL AND first_egress_at >= since AND first_egress_at < until THEN first_egress_bytes END
				AS first_egress,
			-- A product that underflows is an error.
			CASE WHEN vcpus < 1e-100 THEN 0 ELSE vcpus END * hours AS vcpu_hours,
			CASE group_by
				WHEN 'template' THEN coalesce(booted_as, template)
				WHEN 'sandbox' THEN sandbox_id
				ELSE labels ->> group_by
			END AS key
		FROM used
		LEFT JOIN facts USING (sandbox_id)
	)
	SELECT
		key,
		-- In a fixed order, so that an invoice comes out the same to the last bit.
		CASE WHEN count(hours) > 0 THEN sum(vcpu_hours ORDER BY sandbox_id) ELSE 0 END,
		CASE WHEN count(hours) > 0 THEN sum(cpu_hours ORDER BY sandbox_id) ELSE 0 END,
		CASE WHEN count(hours) > 0 THEN sum(memory_gib_hours ORDER BY sandbox_id) ELSE 0 END,
		sum(creates)::bigint,
		coalesce(sum(hours ORDER BY sandbox_id), 0),
		count(DISTINCT sandbox_id),
		sum(coalesce(egress_bytes + first_egress, egress_bytes, first_egress) ORDER BY sandbox_id)
	FROM keyed
	GROUP BY key
	ORDER BY key;
END
$$;

CREATE FUNCTION crabtel.usage_report(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT date_trunc('month', now(), 'UTC'),
	until timestamptz DEFAULT now(),
	group_by text DEFAULT 'template',
	fleet boolean DEFAULT false
) RETURNS SETOF crabtel.usage_line
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.usage_report IS 'What was used, by "template", "sandbox" or the name of a label';

CREATE TYPE crabtel.boot_line AS (
	template text,
	boots bigint,
	warm_boots bigint,
	mean_ms double precision,
	p50_ms double precision,
	p90_ms double precision,
	p95_ms double precision,
	p99_ms double precision,
	max_ms double precision,
	bounds_ms double precision[],
	histogram bigint[]
);

CREATE FUNCTION crabtel_private.boot_stats(workspace text, since timestamptz, until timestamptz)
RETURNS SETOF crabtel.boot_line
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY
	WITH binned AS (
		SELECT template, measure, bin, sum(count)::bigint AS count, sum(total) AS total
		FROM crabtel_private.measured_between(workspace, since, until, '{boot,warm_boot}')
		GROUP BY template, measure, bin
	), ranked AS (
		SELECT *, sum(count::float8) OVER (alike ORDER BY bin) / sum(count::float8) OVER alike AS share
		FROM binned
		WINDOW alike AS (PARTITION BY template, bin IS NULL)
	), counted AS (
		SELECT
			template,
			sum(count) FILTER (WHERE measure = 'boot')::bigint AS boots,
			sum(count) FILTER (WHERE measure = 'warm_boot')::bigint AS warm_boots,
			sum(total) / sum(count) FILTER (WHERE bin IS NOT NULL) AS mean,
			min(bin) FILTER (WHERE share >= 0.5) AS p50,
			min(bin) FILTER (WHERE share >= 0.9) AS p90,
			min(bin) FILTER (WHERE share >= 0.95) AS p95,
			min(bin) FILTER (WHERE share >= 0.99) AS p99,
			max(bin) AS slowest,
			array_agg(bin) AS bins,
			array_agg(count) AS counts
		FROM ranked
		GROUP BY template
	)
	SELECT
		nullif(template, ''), coalesce(boots, 0), coalesce(warm_boots, 0), mean, p50, p90, p95, p99, slowest,
		crabtel_private.boot_bounds(),
		ARRAY(
			SELECT (
				SELECT coalesce(sum(count), 0)::bigint
				FROM unnest(bins, counts) AS listed (bin, count)
				WHERE bin <= bound AND bin > coalesce((crabtel_private.boot_bounds())[place - 1], -1)
			)
			FROM unnest(crabtel_private.boot_bounds()) WITH ORDINALITY AS bounds (bound, place)
			ORDER BY place
		)
	FROM counted
	ORDER BY 1;
END
$$;

CREATE FUNCTION crabtel.boot_stats(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT now() - interval '28 days',
	until timestamptz DEFAULT now()
) RETURNS SETOF crabtel.boot_line
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.boot_stats IS
	'Boot times by template; histogram[i] counts those over bounds_ms[i - 1] and up to bounds_ms[i]';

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

GRANT EXECUTE ON FUNCTION
	crabtel.overview, crabtel.sandbox_series, crabtel.usage_report, crabtel.boot_stats, crabtel.timeline
TO crabtel_reader;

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

-- A process that is younger than the sandbox's claim to its pid is another one.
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
