-- Figures that make an alert rule raise an error affect only their own workspace, and that shows.
\ir setup.psql
\ir furniture.psql
SET client_min_messages = error;

-- Two scrapes of a counter that grows from 0, in each of so many series.
CREATE PROCEDURE scrape(workspace text, until timestamptz, series integer, value float8) LANGUAGE sql AS $$
	SELECT crabtel.ingest('prometheus', string_agg(format(
		E'mitos_orphan_sweeps_total{pod="%s"} %s %s\n', pod, step * value, (extract(epoch FROM until)::bigint - 2 + step) * 1000
	), ''), workspace)
	FROM generate_series(0, 1) AS step, generate_series(1, series) AS pod
	GROUP BY step
$$;
CREATE VIEW sweeps AS SELECT workspace_id, state FROM crabtel.alerts WHERE name = 'OrphanSweepSpike';
CREATE VIEW health WITH (security_invoker) AS
SELECT workspace_id, health, last_error FROM crabtel.alert_rule_status WHERE name = 'OrphanSweepSpike';
GRANT SELECT ON health TO PUBLIC;

SELECT set_eq('SELECT health FROM crabtel.alert_rule_status', '{unknown}'::text[], 'nothing is known before an evaluation');
UPDATE crabtel.alert_rules SET hold = '0', range = '4 s' WHERE name = 'OrphanSweepSpike';

CALL scrape('a', now() - interval '3 min', 1, 1);
CALL scrape('c', now() - interval '3 min', 1, 1);
SELECT crabtel.evaluate_alerts(now() - interval '3 min') \gset
SELECT bag_eq('SELECT DISTINCT workspace_id, health, last_error, evaluated_at FROM crabtel.alert_rule_status',
	$$VALUES (NULL::text, 'ok', NULL::text, now())$$, 'then every rule is well');

-- Each rate is finite, but their sum is not.
CALL scrape('a', now() - interval '2 min', 40, 4e307);
CALL scrape('b', now() - interval '2 min', 1, 1);
SELECT count(crabtel.evaluate_alerts(now() - interval '2 min')) FROM generate_series(1, 2) \gset
SELECT bag_eq('TABLE sweeps', $$VALUES ('a', 'firing'), ('b', 'firing'), ('c', 'resolved')$$,
	'the alert of the workspace at fault stays, while others fire and resolve');
SELECT is(count(*), 1::bigint, 'no other rule is affected') FROM crabtel.alert_rule_status WHERE health <> 'ok';
SELECT bag_eq($$SELECT item, detail FROM crabtel_private.alert_rule_checks WHERE hint IS NOT NULL$$,
	$$VALUES ('alert rule OrphanSweepSpike', 'it fails in workspace "a": value out of range: overflow')$$, 'doctor() has a check for it');

SET ROLE test_admin;
SELECT bag_eq('TABLE health', $$VALUES ('a', 'err', 'value out of range: overflow')$$, 'an admin sees the error');
SET ROLE test_reader;
SELECT bag_eq('TABLE health', $$VALUES ('a', 'err', 'value out of range: overflow')$$, 'and so does a member');
RESET ROLE;
SELECT crabtel.revoke_workspace('a', 'test_reader'), crabtel.grant_workspace('b', 'test_reader') \gset
SET ROLE test_reader;
SELECT bag_eq('TABLE health', $$VALUES (NULL::text, 'ok', NULL::text)$$, 'for the member of another workspace the rule is well');
RESET ROLE;

SELECT crabtel.evaluate_alerts(now() - interval '1 min') \gset
SELECT bag_eq('TABLE health', $$VALUES (NULL::text, 'ok', NULL::text)$$, 'the error goes with its figures');
SELECT set_eq('SELECT state FROM sweeps', '{resolved}'::text[], 'and the alert moves on');

CALL scrape('b', now(), 1, 1);
UPDATE crabtel_private.scrapes SET samples = '\xff' WHERE workspace_id = 'c';
UPDATE crabtel.alert_rules SET range = '10 min' WHERE name = 'OrphanSweepSpike';
SELECT crabtel.evaluate_alerts() \gset
SELECT alike(last_error, '%damaged%', 'damaged samples are such an error too') FROM health WHERE workspace_id = 'c';
SELECT isnt_empty($$SELECT FROM sweeps WHERE workspace_id = 'b' AND state = 'firing'$$, 'and stop no other workspace');

-- Every rule gives the same for all workspaces at once as for one after the other.
SELECT repeat('d', 32) AS furnished \gset
CREATE ROLE :"furnished" IN ROLE crabtel_writer;
SELECT crabtel.grant_workspace(:'furnished', :'furnished') \gset
DELETE FROM crabtel_private.scrapes WHERE workspace_id IN ('a', 'c');
CALL furnish(:'furnished', 'word', 'a');
SELECT bag_eq(
	'SELECT name, reading.* FROM crabtel.alert_rules AS rule, crabtel_private.readings(rule, now(), NULL) AS reading',
	'SELECT name, reading.* FROM crabtel.alert_rules AS rule, crabtel_private.workspaces_with_readings() AS workspace,
		crabtel_private.readings(rule, now(), workspace) AS reading',
	'no reading is lost or repeated when workspaces are read alone');

SELECT * FROM finish();
ROLLBACK;
