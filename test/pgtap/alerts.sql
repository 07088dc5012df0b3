-- Each rule through pending, firing and resolved.  Time is in minutes from a start three hours ago.
\ir setup.psql
SET client_min_messages = warning;

CREATE FUNCTION at(minute float8) RETURNS timestamptz LANGUAGE sql
RETURN date_trunc('second', now()) + (minute - 180) * interval '1 min';

CREATE FUNCTION states(instant timestamptz, rule text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
	PERFORM crabtel.evaluate_alerts(instant);
	RETURN (SELECT string_agg(state, ' ' ORDER BY active_at) FROM crabtel.alerts WHERE name = rule);
END
$$;

-- Workspace a is in trouble until minute 40, and b never.  Counters grow by so much a minute.
SELECT sum(accepted)
FROM unnest('{a,b}'::text[]) AS workspace, generate_series(0, 70) AS minute,
	CAST(CASE WHEN workspace = 'a' THEN least(minute, 40) ELSE 0 END AS int) AS bad,
	crabtel.ingest('prometheus', (
		SELECT string_agg(format(E'mitos_%s %s %s\n', series, value, extract(epoch FROM at(minute))::bigint * 1000), '')
		FROM (VALUES
			('claim_errors_total{pool="py",reason="fork",pod="1"}', 2 * bad),
			('claim_errors_total{pool="py",reason="fork",pod="2"}', 2 * bad),
			('claim_errors_total{pool="py",reason="rare",pod="1"}', 2 * minute),
			('claim_pending_total', 12 * bad), ('orphan_sweeps_total', 6 * bad),
			('pool_ready_snapshots{pool="py",pod="1"}', (workspace = 'b' OR minute > 40)::int),
			('pool_ready_snapshots{pool="py",pod="2"}', 3),
			('fork_duration_seconds_bucket{le="0.01"}', minute - bad), ('fork_duration_seconds_bucket{le="0.11"}', minute),
			('fork_duration_seconds_bucket{le="+Inf"}', minute),
			('snapshot_distribution_lag_seconds_bucket{template="go",le="20"}', minute - bad),
			('snapshot_distribution_lag_seconds_bucket{template="go",le="120"}', minute),
			('snapshot_distribution_lag_seconds_bucket{template="go",le="+Inf"}', minute)
		) AS scrape (series, value)
	), workspace) \gset

CREATE TABLE mitos (name, labels, value, hold) AS VALUES
	('ClaimErrorRateHigh', '{"pool": "py", "reason": "fork"}'::jsonb, 0.067, 10), ('ClaimsPendingSustained', '{}', 0.2, 15),
	('WarmPoolStarved', '{"pool": "py"}', 0, 10), ('OrphanSweepSpike', '{}', 0.1, 15), ('ForkLatencyHigh', '{}', 0.109, 10),
	('SnapshotDistributionLagHigh', '{"template": "go"}', 115, 15);

SELECT crabtel.evaluate_alerts(at(20)) \gset
SELECT bag_eq(
	'SELECT workspace_id, name, labels, round(value::numeric, 3), state FROM crabtel.alerts',
	$$SELECT 'a' AS workspace, name, labels, value, 'pending' FROM mitos$$, 'each Mitos rule is pending, in the one workspace'
);
SELECT count(crabtel.evaluate_alerts(at(minute))) FROM unnest('{29.9,30,34.9,35}'::float8[]) AS minute \gset
SELECT bag_eq(
	'SELECT name, state, active_at, fired_at FROM crabtel.alerts', $$SELECT name, 'firing', at(20), at(20 + hold) AS fired FROM mitos$$,
	'each fires when its hold is over'
);

SET ROLE test_reader;
SELECT matches(
	crabtel.prometheus(),
	'\ncrabtel_alerts\{alertname="WarmPoolStarved",alertstate="firing",pool="py",severity="critical",workspace="a"\} 1\n',
	'they show in prometheus()'
);
SELECT is(jsonb_array_length(crabtel.portal('/v1/alerts?state=firing')::jsonb -> 'alerts'), 6, 'and in the route');
SELECT matches(crabtel.portal('/portal/alerts?state=resolved'), 'Nothing matches', 'a filter does not deny that there are any');
SELECT throws_ok(statement, '42501', NULL, 'a reader cannot ' || statement)
FROM unnest(ARRAY[
	'SELECT crabtel.evaluate_alerts()', 'UPDATE crabtel.alert_rules SET enabled = false',
	$$INSERT INTO crabtel.alertmanagers VALUES ('http://127.0.0.1:9093')$$
]) AS statement;

RESET ROLE;
SELECT count(crabtel.evaluate_alerts(at(minute))) FROM unnest('{60,61}'::int[]) AS minute \gset
SELECT bag_eq('SELECT name, state, resolved_at FROM crabtel.alerts', $$SELECT name, 'resolved', at(60) FROM mitos$$, 'each resolves');
SELECT unalike(crabtel.prometheus(), '%crabtel_alerts{%', 'and leaves prometheus()');

-- Thresholds
SET ROLE test_admin;
UPDATE crabtel.alert_rules SET threshold = 2 WHERE name = 'WarmPoolStarved';
SELECT is(states(at(62), 'WarmPoolStarved'), 'resolved pending pending', 'a new threshold raises it anew, in both workspaces');
SET ROLE test_reader;
SELECT set_eq('SELECT workspace_id FROM crabtel.alerts', '{a}'::text[], 'of which a reader sees its own');
SET ROLE test_admin;
UPDATE crabtel.alert_rules SET threshold = 1 WHERE name = 'WarmPoolStarved';
SELECT is(states(at(63), 'WarmPoolStarved'), 'resolved', 'a value at the threshold clears it, and a pending one leaves no row');
UPDATE crabtel.alert_rules SET threshold = 2, hold = '0' WHERE name = 'WarmPoolStarved';
SELECT is(states(at(64), 'WarmPoolStarved'), 'resolved firing firing', 'without a hold it fires at once');
UPDATE crabtel.alert_rules SET enabled = false WHERE name = 'WarmPoolStarved';
SELECT is(states(at(65), 'WarmPoolStarved'), 'resolved resolved resolved', 'turning a rule off resolves its alerts');
SELECT throws_ok('UPDATE crabtel.alert_rules SET ' || change, '23514', NULL, change || ' is refused')
FROM unnest(ARRAY[$$threshold = 'NaN'$$, $$hold = '-1 s'$$, 'range = NULL', $$severity = 'a b'$$]) AS change;
SELECT throws_ok($$SELECT crabtel.evaluate_alerts('infinity')$$, '22023', NULL, 'and so is an endless instant');
RESET ROLE;

-- crabtel's own, from now on.  No ingester runs here, and the scrapes above wait to be packed.
INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES ('log', 'forkd_audit', '/log', 'a');
SELECT is(states(at(180), 'SourceStalled'), 'pending', 'a source that is not read is pending');
SELECT is(states(at(185), 'SourceStalled'), 'firing', 'and then stalled');
SELECT lives_ok($$SELECT crabtel.portal('/portal/alerts'), crabtel.portal('/v1/alerts')$$, 'its endless value can be shown');
UPDATE crabtel.sources SET enabled = false;
SELECT is(states(at(186), 'SourceStalled'), 'resolved', 'until it is paused');

SELECT rejected FROM crabtel.ingest('forkd_audit', repeat(E'{"op": 1}\n', 10), 'a') \gset
SELECT is(states(at(187), 'RejectsRising'), NULL, 'ten rejects are borne');
SELECT rejected FROM crabtel.ingest('forkd_audit', '{"op": 1}', 'a') \gset
UPDATE crabtel.alert_rules SET hold = '1 min' WHERE name = 'RejectsRising';
SELECT is(states(at(minute), 'RejectsRising'), state, 'eleven are ' || state)
FROM (VALUES (188, 'pending'), (189, 'firing'), (195, 'resolved')) AS steps (minute, state);

SELECT is(states(at(minute), 'RollupsBehind'), state, format('hours that wait %s minutes: %s', minute - 180, state))
FROM (VALUES (239, NULL), (250, 'pending pending'), (265, 'firing firing')) AS steps (minute, state);
CALL crabtel.rollup();
SELECT is(states(at(266), 'RollupsBehind'), 'resolved resolved', 'until rollup() packs them');

-- Leases
INSERT INTO crabtel.leases (id, workspace_id) VALUES ('hot', 'a'), ('silent', 'a');
INSERT INTO crabtel.lease_samples (lease_id, load1, memory_percent, disk_percent) VALUES ('hot', 99, 99, 99);
SELECT crabtel.evaluate_alerts(at(267)) \gset
SELECT is_empty($$SELECT FROM crabtel.alerts WHERE name LIKE 'Lease%'$$, 'the rules on leases are off');
UPDATE crabtel.alert_rules SET enabled = true WHERE name LIKE 'Lease%';
SELECT crabtel.evaluate_alerts(at(268)) \gset
SELECT bag_eq(
	$$SELECT name FROM crabtel.alerts WHERE labels ? 'lease'$$, '{LeaseStale,LeaseMemoryHigh,LeaseDiskHigh,LeaseLoadHigh}'::text[],
	'until they are turned on'
);

SELECT * FROM finish();
ROLLBACK;
