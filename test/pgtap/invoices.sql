-- Prices, invoices, and closed periods.
\ir setup.psql
\ir history.psql
SET client_min_messages = error;

CREATE PROCEDURE live(workspace text, sandbox text, team text, since numeric, until numeric) LANGUAGE sql AS $$
	INSERT INTO crabtel.sandboxes (workspace_id, id, template, vcpus, labels)
	VALUES (workspace, sandbox, 'py', 2, jsonb_build_object('team', team));
	INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type)
	VALUES (hours_ago(since), workspace, sandbox, 'running'), (hours_ago(until), workspace, sandbox, 'deleted');
$$;

CREATE FUNCTION bill(workspace text, since numeric, until numeric, group_by text DEFAULT 'team') RETURNS text LANGUAGE sql
RETURN (
	SELECT string_agg(format('%s %s x %s = %s%s', key, quantity, unit_price, amount, CASE WHEN adjusts IS NOT NULL THEN ' late' END), '; ')
	FROM crabtel.invoice(workspace, hours_ago(since), hours_ago(until), group_by)
);

CALL live('a', 'one', 'ci', 100, 70);
CALL live('b', 'one', '=cmd()', 100, 70);
SELECT is(bill('a', 100, 0), NULL, 'what has no price is not on an invoice');

INSERT INTO crabtel.prices (workspace_id, meter, unit_price, currency, valid_from) VALUES
	(NULL, 'vcpu_hours', 0.1, 'EUR', NULL), (NULL, 'vcpu_hours', 0.3, 'EUR', hours_ago(80)), ('b', 'vcpu_hours', 0.07, 'EUR', hours_ago(90));
SELECT is(bill('a', 100, 0), 'ci 40 x 0.1 = 4; ci 20 x 0.3 = 6', 'each hour has the price of its time');
SELECT is(bill('b', 100, 0), '=cmd() 40 x 0.07 = 2.8; =cmd() 20 x 0.1 = 2', 'and a workspace''s own price wins from its date on');
SELECT throws_like($$INSERT INTO crabtel.prices (meter, unit_price) VALUES ('cpus', 1)$$, 'there is no meter "cpus"', 'a meter must exist');

SELECT is(
	split_part(crabtel.portal('/usage.csv?workspace=b&group_by=team&range=7d'), E'\r\n', 2), $$"'=cmd()",60,,,1,30,1,,,0,0,4.8,"EUR"$$,
	'the CSV has the cost, and no formula');
SELECT matches(crabtel.portal('/usage?workspace=b&group_by=team&range=7d'), '>4\.80 EUR<', 'the page has it too');
SELECT matches(crabtel.portal('/usage?workspace=a&group_by=team&range=7d&line=%3Dci'), '>108000 s<', 'and leads to a line''s intervals');

SELECT count(crabtel.close_period('a', hours_ago(100), hours_ago(75))) FROM generate_series(1, 2) \gset
SELECT is(bill('a', 100, 75), 'ci 40 x 0.1 = 4; ci 10 x 0.3 = 3', 'closing a period, even twice, leaves its invoice as it was');
SELECT is(bill('a', 75, 50), 'ci 10 x 0.3 = 3', 'and the next');

CALL live('a', 'late', 'ml', 95, 94);
SELECT crabtel.describe_sandbox('a', 'one', hours_ago(76), vcpus => 1) AS described \gset
UPDATE crabtel.prices SET unit_price = unit_price * 10 WHERE workspace_id IS NULL;
SELECT is(bill('a', 100, 75), 'ci 40 x 0.1 = 4; ci 10 x 0.3 = 3', 'no late fact, correction or price changes it');
SELECT is(bill('a', 100, 75, 'sandbox,template'), 'one,py 40 x 0.1 = 4; one,py 10 x 0.3 = 3', 'however it is grouped');
SELECT is(bill('a', 75, 50), 'ci 5 x 3.0 = 15; ci -1 x 0.3 = -0.3 late; ml 2 x 0.1 = 0.2 late', 'they adjust the next, at the old prices');
SELECT is(bill('a', 50, 0), NULL, 'and only that');

SELECT crabtel.close_period('a', hours_ago(75), hours_ago(50)) AS closed \gset
SELECT is(bill('a', 75, 50), 'ci 5 x 3.0 = 15; ci -1 x 0.3 = -0.3 late; ml 2 x 0.1 = 0.2 late', 'which keeps them when it is closed');
SELECT is(bill('a', 50, 0, group_by), NULL, 'so none is billed twice by ' || group_by) FROM unnest('{team,sandbox}'::text[]) AS group_by;
CALL live('a', 'later', 'ml', 93, 92);
SELECT is(bill('a', 50, 0), 'ml 2 x 0.1 = 0.2 late', 'an earlier period can still be adjusted');
SELECT is(bill('b', 75, 0), '=cmd() 10 x 0.07 = 0.7', 'another workspace is not touched');

SELECT throws_like(format('SELECT crabtel.close_period(''a'', hours_ago(%s), hours_ago(%s))', since, until), '%' || problem || '%', problem)
FROM (VALUES (60, 40, 'overlaps'), (10, -2, 'not ended'), (10, 20, 'not after')) AS refused (since, until, problem);
SELECT is(count(*), 2::bigint, 'closings are audited') FROM crabtel.audit_log WHERE action = 'closed_period.create';

INSERT INTO crabtel.sandboxes (workspace_id, id, template, vcpus) VALUES ('c', 'sampled', 'go', 3);
INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct) VALUES (hours_ago(5), 'c', 'sampled', 50);
INSERT INTO crabtel.prices (workspace_id, meter, unit_price) VALUES ('c', 'vcpu_hours', 1);
SELECT is(bill('c', 10, 0, 'template'), 'go 0.1 x 1 = 0.1', 'samples alone are billed too');

SELECT * FROM finish();
ROLLBACK;
