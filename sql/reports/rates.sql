-- Rates, values and quantiles of scraped series.
--
-- Each answers for "until", and with "since" also for every "step" before it.  A NULL workspace or
-- source stands for all that the caller may read.

CREATE FUNCTION crabtel_private.series_rates(
	name text, range interval, until timestamptz, workspace text, source_name text, since timestamptz, step interval
) RETURNS TABLE (
	workspace_id text, source text, labels jsonb, ts timestamptz, rate float8, increase float8, observed_increase float8
)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'crabtel_series_rates';

CREATE FUNCTION crabtel_private.series_values(
	name text, range interval, until timestamptz, workspace text, source_name text, since timestamptz, step interval
) RETURNS TABLE (workspace_id text, source text, labels jsonb, ts timestamptz, value float8)
LANGUAGE c STABLE ROWS 100 AS 'MODULE_PATHNAME', 'crabtel_series_values';

CREATE FUNCTION crabtel_private.bucket_quantile(quantile float8, bounds text[], counts float8[]) RETURNS float8
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_bucket_quantile';

CREATE FUNCTION crabtel.metric_rate(
	name text,
	range interval DEFAULT '5 min',
	until timestamptz DEFAULT now(),
	workspace_id text DEFAULT 'default',
	source text DEFAULT NULL,
	matching jsonb DEFAULT '{}',
	since timestamptz DEFAULT NULL,
	step interval DEFAULT '1 min'
) RETURNS TABLE (
	ts timestamptz, workspace_id text, source text, labels jsonb, rate float8, increase float8, observed_increase float8
)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT ts, series.workspace_id, series.source, labels, rate, increase, observed_increase
	FROM crabtel_private.series_rates(name, range, until, workspace_id, source, since, step) AS series
	WHERE labels @> coalesce(matching, '{}');
END;
COMMENT ON FUNCTION crabtel.metric_rate IS
	'Prometheus''s rate() and increase() for each series, and the increase without extrapolation';

CREATE FUNCTION crabtel.metric_value(
	name text,
	range interval DEFAULT '5 min',
	until timestamptz DEFAULT now(),
	workspace_id text DEFAULT 'default',
	source text DEFAULT NULL,
	matching jsonb DEFAULT '{}',
	since timestamptz DEFAULT NULL,
	step interval DEFAULT '1 min'
) RETURNS TABLE (ts timestamptz, workspace_id text, source text, labels jsonb, value float8)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT ts, series.workspace_id, series.source, labels, value
	FROM crabtel_private.series_values(name, range, until, workspace_id, source, since, step) AS series
	WHERE labels @> coalesce(matching, '{}');
END;
COMMENT ON FUNCTION crabtel.metric_value IS 'The latest value of each series within "range", unless a scrape since has lacked it';

-- The labels that a group has in common; all if "names" is NULL.
CREATE FUNCTION crabtel_private.labels_named(labels jsonb, names text[]) RETURNS jsonb
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN names IS NULL THEN labels
	ELSE labels - ARRAY(SELECT name FROM jsonb_object_keys(labels) AS name WHERE name <> ALL (names))
END;

CREATE FUNCTION crabtel.metric_quantile(
	quantile double precision,
	name text,
	range interval DEFAULT '5 min',
	until timestamptz DEFAULT now(),
	workspace_id text DEFAULT 'default',
	source text DEFAULT NULL,
	matching jsonb DEFAULT '{}',
	since timestamptz DEFAULT NULL,
	step interval DEFAULT '1 min',
	group_by text[] DEFAULT NULL
) RETURNS TABLE (ts timestamptz, workspace_id text, source text, labels jsonb, value float8)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT
		ts, bucket.workspace_id, CASE WHEN coalesce('source' = ANY (group_by), true) THEN bucket.source END,
		crabtel_private.labels_named(labels - 'le', group_by),
		crabtel_private.bucket_quantile(quantile, array_agg(labels ->> 'le'), array_agg(rate))
	FROM crabtel.metric_rate(
		regexp_replace(name, '(_bucket)?$', '_bucket'), range, until, workspace_id, source, matching, since, step
	) AS bucket
	WHERE labels ? 'le'
	GROUP BY 1, 2, 3, 4
	ORDER BY 2, 3, 4, 1;
END;
COMMENT ON FUNCTION crabtel.metric_quantile IS
	'Prometheus''s histogram_quantile() over the rates of a histogram; "group_by" names the labels, or "source", to keep apart';

GRANT EXECUTE ON FUNCTION
	crabtel.metric_rate, crabtel.metric_value, crabtel.metric_quantile, crabtel_private.series_rates,
	crabtel_private.series_values, crabtel_private.bucket_quantile, crabtel_private.labels_named
TO crabtel_reader;
