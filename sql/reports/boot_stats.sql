-- boot_stats(): boot times by template.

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

GRANT EXECUTE ON FUNCTION crabtel.boot_stats TO crabtel_reader;
