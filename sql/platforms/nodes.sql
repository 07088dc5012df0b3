-- Mitos's nodes and pools, from its scraped metrics.

CREATE FUNCTION crabtel.nodes(
	workspace_id text DEFAULT 'default', range interval DEFAULT '5 min', until timestamptz DEFAULT now()
) RETURNS TABLE (
	source text, active_sandboxes float8, forks float8, fork_p50_ms float8, fork_p99_ms float8, unique_bytes float8,
	shared_bytes float8, cow_savings_bytes float8
)
LANGUAGE sql STABLE
BEGIN ATOMIC
	WITH figures (source, figure, value) AS (
		SELECT gauge.source, name, value
		FROM unnest('{active_sandboxes,memory_unique_bytes,memory_shared_bytes,cow_memory_savings_bytes}'::text[]) AS name,
			crabtel.metric_value('mitos_' || name, range, until, workspace_id) AS gauge
		UNION ALL
		SELECT counter.source, 'forks', increase
		FROM crabtel.metric_rate('mitos_fork_duration_seconds_count', range, until, workspace_id) AS counter
		UNION ALL
		SELECT latency.source, quantile::text, value * 1000
		FROM unnest('{0.5,0.99}'::numeric[]) AS quantile,
			crabtel.metric_quantile(quantile, 'mitos_fork_duration_seconds', range, until, workspace_id, group_by => '{source}')
				AS latency
	)
	SELECT
		figures.source, sum(value) FILTER (WHERE figure = 'active_sandboxes'), sum(value) FILTER (WHERE figure = 'forks'),
		sum(value) FILTER (WHERE figure = '0.5'), sum(value) FILTER (WHERE figure = '0.99'),
		sum(value) FILTER (WHERE figure = 'memory_unique_bytes'), sum(value) FILTER (WHERE figure = 'memory_shared_bytes'),
		sum(value) FILTER (WHERE figure = 'cow_memory_savings_bytes')
	FROM figures
	WHERE abs(value) < 'Infinity'
	GROUP BY 1
	ORDER BY 1;
END;
COMMENT ON FUNCTION crabtel.nodes IS 'Each scraped forkd: its sandboxes and memory now, and its forks within "range"';

-- Every replica of the controller may be scraped, so of a gauge the largest counts.
CREATE FUNCTION crabtel.pools(
	workspace_id text DEFAULT 'default', range interval DEFAULT '5 min', until timestamptz DEFAULT now()
) RETURNS TABLE (
	pool text, ready_snapshots float8, warm float8, desired_warm float8, in_use float8, claim_errors float8,
	error_reasons text[]
)
LANGUAGE sql STABLE
BEGIN ATOMIC
	WITH figures (labels, figure, value) AS (
		SELECT labels, name, value
		FROM unnest('{ready_snapshots,warm_dormant,desired_warm,warm_in_use}'::text[]) AS name,
			crabtel.metric_value('mitos_pool_' || name, range, until, workspace_id)
		UNION ALL
		SELECT labels, 'errors', increase FROM crabtel.metric_rate('mitos_claim_errors_total', range, until, workspace_id)
	)
	SELECT
		labels ->> 'pool', max(value) FILTER (WHERE figure = 'ready_snapshots'), max(value) FILTER (WHERE figure = 'warm_dormant'),
		max(value) FILTER (WHERE figure = 'desired_warm'), max(value) FILTER (WHERE figure = 'warm_in_use'),
		sum(value) FILTER (WHERE figure = 'errors'),
		array_agg(DISTINCT labels ->> 'reason') FILTER (WHERE figure = 'errors' AND value > 0)
	FROM figures
	WHERE abs(value) < 'Infinity'
	GROUP BY 1
	ORDER BY 1;
END;
COMMENT ON FUNCTION crabtel.pools IS 'Each Mitos pool: its snapshots and warm pods now, and its claim errors within "range"';

GRANT EXECUTE ON FUNCTION crabtel.nodes, crabtel.pools TO crabtel_reader;
