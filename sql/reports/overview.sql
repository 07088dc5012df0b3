-- overview(): a whole workspace, bucket by bucket.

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
	warm_boots bigint,
	peak_sandboxes bigint
);

CREATE FUNCTION crabtel_private.metered_buckets(
	workspace text, since timestamptz, until timestamptz, step interval, origin timestamptz, fleet boolean
) RETURNS TABLE (bucket timestamptz, sandboxes bigint, peak bigint, units numeric[])
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_metered_buckets';

CREATE FUNCTION crabtel_private.overview(
	workspace text, since timestamptz, until timestamptz, step interval, origin timestamptz, fleet boolean
) RETURNS SETOF crabtel.overview_bucket
LANGUAGE plpgsql STABLE AS $$
DECLARE
	measures CONSTANT text[] := '{boot,warm_boot,create,failure,request,request_error}'::text[];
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
			sum(count) FILTER (WHERE measure = 'create')::bigint AS unnamed_creates,
			sum(count) FILTER (WHERE measure = 'warm_boot')::bigint AS warm_boots,
			sum(count) FILTER (WHERE measure = 'failure')::bigint AS failures,
			sum(count) FILTER (WHERE measure = 'request')::bigint AS requests,
			sum(count) FILTER (WHERE measure = 'request_error')::bigint AS errors
		FROM ranked
		GROUP BY bucket
	)
	SELECT
		bucket, sandboxes, vcpu_hours, memory_gib_hours, boot_p50, boot_p99, creates + coalesce(unnamed_creates, 0),
		coalesce(failures, 0), coalesce(requests, 0), coalesce(errors, 0), request_p50, request_p95,
		request_p99, cpu_hours, boot_p95, coalesce(warm_boots, 0), peak
	FROM crabtel_private.metered_buckets(workspace, since, until, step, origin, fleet)
	CROSS JOIN crabtel_private.figures_from(units)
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

GRANT EXECUTE ON FUNCTION crabtel.overview TO crabtel_reader;
