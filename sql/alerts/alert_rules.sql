-- The alerts that there are, and what each of them reads.

CREATE TABLE crabtel.alert_rules (
	name text PRIMARY KEY,
	enabled boolean NOT NULL,
	comparison text NOT NULL CONSTRAINT comparison_is_less_or_greater CHECK (comparison IN ('<', '>')),
	threshold double precision NOT NULL CONSTRAINT threshold_is_finite CHECK (abs(threshold) < 'Infinity'),
	hold interval NOT NULL CONSTRAINT hold_is_0_to_1_day CHECK (hold BETWEEN '0' AND '1 day'),
	range interval CONSTRAINT range_is_1_ms_to_1_day CHECK (range BETWEEN '1 ms' AND '1 day'),
	severity text NOT NULL CONSTRAINT severity_is_a_word CHECK (severity ~ '^\w{1,32}$'),
	summary text NOT NULL,
	changed boolean NOT NULL DEFAULT false
);
COMMENT ON TABLE crabtel.alert_rules IS 'An alert fires once its value has been past "threshold" for "hold"';
COMMENT ON COLUMN crabtel.alert_rules.range IS 'Over which a rate or a count is taken, or a gauge may be old';

INSERT INTO crabtel.alert_rules VALUES
	('ClaimErrorRateHigh', true, '>', 0.05, '10 min', '5 min', 'critical', 'Claims fail, per second'),
	('ClaimsPendingSustained', true, '>', 0.1, '15 min', '5 min', 'warning', 'Claims find no node with a ready snapshot, per second'),
	('WarmPoolStarved', true, '<', 1, '10 min', '5 min', 'critical', 'A pool is short of ready snapshots'),
	('OrphanSweepSpike', true, '>', 0, '15 min', '15 min', 'warning', 'Orphaned sandboxes are swept, per second'),
	('ForkLatencyHigh', true, '>', 0.05, '10 min', '5 min', 'warning', 'Forks are slow: p99, in seconds'),
	('SnapshotDistributionLagHigh', true, '>', 60, '15 min', '10 min', 'warning', 'Snapshots reach nodes slowly: p95, in seconds'),
	('SourceStalled', true, '>', 60, '5 min', NULL, 'warning', 'A source is failing or behind, in seconds'),
	('RejectsRising', true, '>', 10, '10 min', '10 min', 'warning', 'Records of a source are rejected'),
	('RollupsBehind', true, '>', 3600, '15 min', NULL, 'warning', 'A closed hour waits for rollup(), in seconds'),
	('ShippingBehind', true, '>', 600, '5 min', NULL, 'warning', 'Rows wait to be shipped to the warehouse, in seconds'),
	('UnshippedRowsExpiring', true, '<', 259200, '0', NULL, 'critical', 'Unshipped rows will be let go, in seconds'),
	('LeaseStale', false, '>', 600, '10 min', NULL, 'info', 'A lease''s latest sample is old, in seconds'),
	('LeaseMemoryHigh', false, '>', 85, '10 min', NULL, 'info', 'A lease uses much of its memory, in percent'),
	('LeaseDiskHigh', false, '>', 85, '10 min', NULL, 'info', 'A lease uses much of its disk, in percent'),
	('LeaseLoadHigh', false, '>', 16, '10 min', NULL, 'info', 'A lease has a high one-minute load');

-- Only changed rules are dumped, and each takes the place of the default.  So a later release may add some.
SELECT pg_extension_config_dump('crabtel.alert_rules', 'WHERE changed');

CREATE FUNCTION crabtel_private.change_rule() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF TG_OP = 'INSERT' THEN
		DELETE FROM crabtel.alert_rules WHERE name = NEW.name;
	ELSIF (NEW.range IS NULL) <> (OLD.range IS NULL) THEN
		RAISE check_violation USING
			MESSAGE = format('rule %s %s', NEW.name, CASE WHEN OLD.range IS NULL THEN 'has no range' ELSE 'needs a range' END);
	END IF;
	NEW.changed := true;
	RETURN NEW;
END
$$;

CREATE TRIGGER change BEFORE INSERT OR UPDATE ON crabtel.alert_rules
FOR EACH ROW EXECUTE FUNCTION crabtel_private.change_rule();

CALL crabtel_private.restrict_rows('crabtel.alert_rules', 'true');
GRANT UPDATE (enabled, threshold, hold, range, severity) ON crabtel.alert_rules TO crabtel_admin;

-- For how long the oldest closed hour has waited to be packed.  Callers keep to their workspaces.
CREATE FUNCTION crabtel_private.rollup_lags(instant timestamptz) RETURNS TABLE (workspace_id text, seconds float8)
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET enable_seqscan = off
BEGIN ATOMIC
	SELECT workspace_id, extract(epoch FROM instant - min(greatest(hour + interval '1 hour', stored_at)))
	FROM (
		SELECT workspace_id, hour, stored_at FROM crabtel_private.hot_metrics
		UNION ALL SELECT workspace_id, hour, stored_at FROM crabtel_private.scrapes
	) AS waiting
	WHERE hour < crabtel_private.hour_of(instant) AND stored_at <= instant
	GROUP BY workspace_id;
END;

CREATE TYPE crabtel_private.reading AS (workspace_id text, labels jsonb, value double precision);

CREATE FUNCTION crabtel_private.summed_rate(
	metric text, group_by text[], rule crabtel.alert_rules, instant timestamptz, workspace text
) RETURNS SETOF crabtel_private.reading
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT workspace_id, crabtel_private.labels_named(labels, group_by), sum(rate)
	FROM crabtel.metric_rate(metric, rule.range, instant, workspace)
	GROUP BY 1, 2;
END;

CREATE FUNCTION crabtel_private.lease_readings(rule_name text, instant timestamptz, workspace text)
RETURNS SETOF crabtel_private.reading
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT workspace_id, jsonb_build_object('lease', id), CASE rule_name
		WHEN 'LeaseStale' THEN extract(epoch FROM instant - captured_at)
		WHEN 'LeaseMemoryHigh' THEN crabtel_private.percent(memory_percent, memory_used_bytes, memory_total_bytes)
		WHEN 'LeaseDiskHigh' THEN crabtel_private.percent(disk_percent, disk_used_bytes, disk_total_bytes)
		WHEN 'LeaseLoadHigh' THEN load1
	END
	FROM crabtel.lease_status
	WHERE state IN ('provisioning', 'active') AND (workspace IS NULL OR workspace_id = workspace);
END;

-- A rule's value for each set of labels, in one workspace or with NULL in each.
CREATE FUNCTION crabtel_private.readings(rule crabtel.alert_rules, instant timestamptz, workspace text)
RETURNS SETOF crabtel_private.reading
LANGUAGE plpgsql STABLE AS $$
BEGIN
	CASE rule.name
	WHEN 'ClaimErrorRateHigh' THEN
		RETURN QUERY SELECT * FROM crabtel_private.summed_rate('mitos_claim_errors_total', '{pool,reason}', rule, instant, workspace);
	WHEN 'ClaimsPendingSustained' THEN
		RETURN QUERY SELECT * FROM crabtel_private.summed_rate('mitos_claim_pending_total', '{}', rule, instant, workspace);
	WHEN 'OrphanSweepSpike' THEN
		RETURN QUERY SELECT * FROM crabtel_private.summed_rate('mitos_orphan_sweeps_total', '{}', rule, instant, workspace);
	WHEN 'WarmPoolStarved' THEN
		RETURN QUERY
		SELECT workspace_id, crabtel_private.labels_named(labels, '{pool}'), min(value)
		FROM crabtel.metric_value('mitos_pool_ready_snapshots', rule.range, instant, workspace)
		GROUP BY 1, 2;
	WHEN 'ForkLatencyHigh' THEN
		RETURN QUERY
		SELECT workspace_id, labels, value
		FROM crabtel.metric_quantile(0.99, 'mitos_fork_duration_seconds', rule.range, instant, workspace, group_by => '{}');
	WHEN 'SnapshotDistributionLagHigh' THEN
		RETURN QUERY
		SELECT workspace_id, labels, value
		FROM crabtel.metric_quantile(
			0.95, 'mitos_snapshot_distribution_lag_seconds', rule.range, instant, workspace, group_by => '{template}'
		);
	WHEN 'SourceStalled' THEN
		RETURN QUERY
		SELECT workspace_id, jsonb_build_object('source', name), CASE
			WHEN crabtel_private.is_reading(state) THEN extract(epoch FROM lag)::float8
			-- Rejects count as records, so a source that brings nothing else would seem alive.
			WHEN last_error_code = 'bad_output' THEN 'Infinity'
			ELSE coalesce(extract(epoch FROM instant - last_record_at)::float8, 'Infinity')
		END
		FROM crabtel.source_status
		WHERE state <> 'paused' AND (workspace IS NULL OR workspace_id = workspace);
	WHEN 'RejectsRising' THEN
		RETURN QUERY
		SELECT workspace_id, jsonb_build_object('source', source), count(*)::float8
		FROM crabtel_private.rejects
		WHERE ts > instant - rule.range AND ts <= instant AND (workspace IS NULL OR workspace_id = workspace)
		GROUP BY workspace_id, source;
	WHEN 'RollupsBehind' THEN
		RETURN QUERY
		SELECT workspace_id, '{}'::jsonb, seconds
		FROM crabtel_private.rollup_lags(instant)
		WHERE workspace IS NULL OR workspace_id = workspace;
	WHEN 'ShippingBehind', 'UnshippedRowsExpiring' THEN
		RETURN QUERY
		SELECT '_admin', jsonb_build_object('store', store), extract(
			epoch FROM CASE rule.name WHEN 'ShippingBehind' THEN lag + (instant - now()) ELSE held_until - instant END
		)::float8
		FROM crabtel.warehouse_status
		WHERE lag > '0' AND coalesce(workspace, '_admin') = '_admin';
	ELSE
		RETURN QUERY SELECT * FROM crabtel_private.lease_readings(rule.name, instant, workspace);
	END CASE;
END
$$;

-- The workspaces in which readings() may find something.
CREATE FUNCTION crabtel_private.workspaces_with_readings() RETURNS SETOF text
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT unnest(crabtel_private.scraped_workspaces())
	UNION SELECT workspace_id FROM crabtel.leases WHERE ended_at IS NULL
	UNION SELECT workspace_id FROM crabtel.sources
	UNION SELECT workspace_id COLLATE "default" FROM crabtel_private.rejects
	UNION SELECT workspace_id COLLATE "default" FROM crabtel_private.hot_metrics
	UNION SELECT '_admin';
END;

GRANT EXECUTE ON FUNCTION crabtel_private.rollup_lags TO crabtel_reader;
