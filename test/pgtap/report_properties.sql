-- Every report against its naive twin, on random history from a fixed seed.
\ir setup.psql
\ir history.psql
\ir naive_reports.psql
SET TimeZone = 'UTC';

SELECT count(crabtel.set_retention(name, '2 years')) FROM crabtel.retention WHERE name <> 'rollups' \gset

-- Eight hours around Berlin's latest change of clocks, and eight that end in the open hour.
CREATE TABLE eras AS
SELECT max(hour) - interval '4 hours' AS start
FROM generate_series(hours_ago(366 * 24), hours_ago(48), '1 hour') AS hour
WHERE timezone('Europe/Berlin', hour) - timezone('Europe/Berlin', hour - interval '1 hour') <> '1 hour'
UNION ALL
SELECT hours_ago(7);

-- Often on the edge of a bucket, or a microsecond beside it.
CREATE FUNCTION some_time(start timestamptz) RETURNS timestamptz LANGUAGE sql
RETURN date_bin(one_of('1 hour', '5 min', '1 s', '1 us')::interval, start + random() * interval '8 hours', start)
	+ one_of('0', '0', '0', '1 us', '-1 us')::interval;

CREATE FUNCTION mostly(value anyelement) RETURNS anyelement LANGUAGE sql
AS 'SELECT CASE WHEN random() < 0.8 THEN value END';

INSERT INTO naive.sandboxes VALUES
	('s1', 'python', 2, '{"team": "ci"}'), ('s2', 'python', 0.5, '{"team": "ml"}'), ('s3', 'node', 4, '{"team": "ci"}'),
	('s4', 'node', NULL, '{}'), ('s5', 'go', 1, '{"team": "ml"}');

INSERT INTO naive.sent_metrics (batch, ts, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes)
SELECT
	CASE WHEN sandbox_id = 's1' THEN 1 ELSE 1 + below(3) END, ts, sandbox_id,
	CASE WHEN sandbox_id <> 's5' THEN mostly(below(40000) / 100.0) END, mostly(below(1e9::int) * 8::bigint),
	place * 1000 + below(1000), mostly(place % 17 * 100), CASE WHEN below(30) = 0 THEN place END, mostly(below(1000))
FROM (
	SELECT sandbox_id, place, start + sum(gap) OVER (PARTITION BY start, sandbox_id ORDER BY place) AS ts
	FROM (
		SELECT *, CASE
			WHEN below(40) = 0 THEN one_of('1 hour', '3600.000001 s', '95 min')
			ELSE one_of('10 s', '10 s', '1 min', '2 min', '119.999999 s', '120.000001 s', '5 min', '7.25 s')
		END::interval AS gap
		FROM eras, naive.sandboxes, generate_series(1, 130) AS place
	) AS gaps
) AS times
ORDER BY random();

INSERT INTO naive.sent_metrics (batch, ts, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes)
SELECT 1 + below(3), some_time(start), 's3', below(100), below(1000), below(1000)
FROM eras, generate_series(1, 40);

-- Repeats, with other figures.
INSERT INTO naive.sent_metrics (batch, ts, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes)
SELECT 1 + below(3), ts, sandbox_id, 999, 999, 999
FROM naive.sent_metrics
WHERE sandbox_id <> 's1' AND below(8) = 0;

REFRESH MATERIALIZED VIEW naive.samples;
REFRESH MATERIALIZED VIEW naive.increases;
CREATE INDEX ON naive.increases (sandbox_id, ts);

CREATE FUNCTION some_duration() RETURNS float8 LANGUAGE sql
RETURN mostly(CASE
	WHEN below(4) = 0 THEN one_of('0', '0.07', '10', '100', '100.001', '999.5', '1000', '30000', '30001')::numeric
	ELSE round((10 ^ (random() * 5))::numeric, 3)
END);

INSERT INTO naive.boots
SELECT
	1 + below(3), some_time(start), mostly('s' || 1 + below(5)), mostly(one_of('python', 'node', 'rust')),
	one_of('cold', 'snapshot', 'warm'), some_duration()
FROM eras, generate_series(1, 150);

-- These would be taken for one boot.
DELETE FROM naive.boots AS boot USING naive.boots AS other
WHERE other.sandbox_id = boot.sandbox_id AND other.ctid < boot.ctid AND boot.ts BETWEEN other.ts - interval '5 s' AND other.ts + '5 s';

INSERT INTO naive.requests
SELECT 1 + below(3), some_time(start), mostly(one_of('200', '404', '499', '500', '503')::int), some_duration()
FROM eras, generate_series(1, 300);

-- The sandboxes with samples get no event that sets a state; ledger_properties.sql has those.
INSERT INTO naive.events
SELECT DISTINCT ON (2) 1 + below(3), some_time(start), sandbox, CASE
	WHEN sandbox = 's6' THEN one_of('vm.died', 'recover.orphaned', 'sandbox.failed') ELSE one_of('fork.child_failed', 'exec')
END
FROM (SELECT start, 's' || 1 + below(6) AS sandbox FROM eras, generate_series(1, 80)) AS drawn;

INSERT INTO naive.audit
SELECT DISTINCT ON (2) 1 + below(3), some_time(start), mostly('s' || 1 + below(5)), 's' || 1 + below(9), one_of('exec', 'kill')
FROM eras, generate_series(1, 40);

-- Another workspace has sandboxes of the same names, and must not show.
CREATE PROCEDURE send(workspace text, batches int[]) LANGUAGE sql AS $$
	INSERT INTO crabtel.sandbox_metrics
	SELECT ts, workspace, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes
	FROM naive.sent_metrics WHERE batch = ANY (batches) ORDER BY batch, arrival;

	INSERT INTO crabtel.boot_events (ts, workspace_id, sandbox_id, template, boot_mode, boot_ms)
	SELECT ts, workspace, sandbox_id, template, boot_mode, boot_ms FROM naive.boots WHERE batch = ANY (batches);

	INSERT INTO crabtel.http_requests (ts, workspace_id, route, status, duration_ms)
	SELECT ts, workspace, '/', status, duration_ms FROM naive.requests WHERE batch = ANY (batches);

	INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type)
	SELECT ts, workspace, sandbox_id, type FROM naive.events WHERE batch = ANY (batches);

	INSERT INTO crabtel.audit_log (ts, workspace_id, sandbox_id, target_id, action)
	SELECT ts, workspace, sandbox_id, target_id, action FROM naive.audit WHERE batch = ANY (batches);
$$;

INSERT INTO crabtel.sandboxes (workspace_id, id, template, vcpus, labels) SELECT 'a', * FROM naive.sandboxes;
CALL send('b', '{2}');
CALL send('a', '{1}');
CALL send('a', '{2}');
CALL crabtel.rollup();
CALL send('a', '{3}');

CREATE TABLE ranges AS
SELECT least(one, other) AS since, greatest(one, other) + '1 us' AS until, step, origin, false AS is_whole_hours
FROM (
	SELECT
		some_time(start) AS one, some_time(start) AS other, step,
		one_of('2000-01-03Z', '2000-01-03Z', '2000-01-03 00:00+05:30', some_time(start)::text)::timestamptz AS origin
	FROM eras, unnest('{7 min, 15 min, 1 hour, 1 hour, 90 min, 2 hours, 1 day, 7 days}'::interval[]) AS step
) AS drawn
UNION ALL
SELECT since, since + '10 min', '15 s', '2000-01-03Z', false FROM eras, some_time(start) AS since
UNION ALL
SELECT start + skipped, start + skipped + length, step, start + '5 hours', true
FROM eras, (VALUES
	(interval '-2 hours', interval '20 hours', interval '1 hour'), ('1 hour', '5 hours', '2 hours'), ('3 hours', '4 hours', '1 day')
) AS shapes (skipped, length, step);

CREATE TABLE questions AS
SELECT report, format('SELECT %s FROM %%s.%s(''a'', %s)', shown, report, arguments) AS query, is_whole_hours,
	NULL::jsonb AS expected
FROM ranges, format('%L, %L', since, until) AS range, format('%L, %L', step, origin) AS buckets, LATERAL (
	VALUES ('overview', '*', concat_ws(', ', range, buckets)), ('boot_stats', '*', range)
	UNION ALL
	SELECT 'usage_report', '*', format('%s, %L', range, key) FROM unnest('{template,sandbox,team}'::text[]) AS key
	UNION ALL
	SELECT 'sandbox_series', '*', format('%L, %s, %s', sandbox, range, buckets)
	FROM unnest(ARRAY['s1', 's3', one_of('s2', 's4', 's5')]) AS sandbox
	UNION ALL
	SELECT 'timeline', 'ts, kind, what', format('%L, %s, %s', 's' || 1 + below(5), range, one_of('1', '7', '1000'))
) AS asked (report, shown, arguments);

UPDATE questions SET expected = rows_of(format(query, 'naive')), query = format(query, 'crabtel');

SELECT cmp_ok(sum(jsonb_array_length(expected)), '>', 50::bigint, report || ' has rows to compare')
FROM questions GROUP BY report;

-- Sums of doubles may differ in their last digits.
CREATE FUNCTION differences(got jsonb, expected jsonb) RETURNS SETOF text LANGUAGE sql
BEGIN ATOMIC
	SELECT format('%s rows for %s', jsonb_array_length(got), jsonb_array_length(expected))
	WHERE jsonb_array_length(got) <> jsonb_array_length(expected)
	UNION ALL
	SELECT format('row %s: %s is %s for %s', place, key, found, value)
	FROM ROWS FROM (jsonb_array_elements(got), jsonb_array_elements(expected)) WITH ORDINALITY AS paired (ours, theirs, place),
		jsonb_each(theirs), jsonb_extract_path(ours, key) AS found
	WHERE found <> value AND CASE
		WHEN key IN ('ts', 'bucket') THEN (found ->> 0)::timestamptz <> (value ->> 0)::timestamptz
		WHEN jsonb_typeof(found) = 'number' AND jsonb_typeof(value) = 'number'
			THEN abs(found::float8 - value::float8) > 1e-12 * value::float8
		ELSE true
	END;
END;

-- Rollups answer for whole hours.  They hold no timeline, and do not say where in the hour samples were missing.
CREATE FUNCTION reports_agree(stage text, is_expired boolean DEFAULT false) RETURNS SETOF text LANGUAGE sql AS $$
	SELECT is_empty(
		format(
			'SELECT query, found FROM questions, differences(rows_of(query), expected) AS found WHERE report = %L AND %s LIMIT 3',
			report, CASE WHEN is_expired THEN $sql$is_whole_hours AND found !~ 'peak_sandboxes'$sql$ ELSE 'true' END
		),
		report || ' is right ' || stage
	)
	FROM (SELECT DISTINCT report FROM questions) AS reports
	WHERE NOT (is_expired AND report = 'timeline')
$$;

-- The usage of a range, less that of its two parts.
CREATE VIEW unbalanced_cuts AS
SELECT since, cut, until, key
FROM (SELECT since, until, since + (until - since) * 0.37 AS cut FROM ranges) AS cuts, LATERAL (
	SELECT -1 AS sign, * FROM crabtel.usage_report('a', since, until, 'sandbox')
	UNION ALL SELECT 1, * FROM crabtel.usage_report('a', since, cut, 'sandbox')
	UNION ALL SELECT 1, * FROM crabtel.usage_report('a', cut, until, 'sandbox')
) AS parts
GROUP BY 1, 2, 3, 4
HAVING greatest(
	abs(sum(sign * vcpu_hours)), abs(sum(sign * cpu_hours)), abs(sum(sign * memory_gib_hours)),
	abs(sum(sign * sandbox_hours)), abs(sum(sign * creates)), abs(sum(sign * egress_bytes))
) > 1e-10;

SELECT isnt_empty('SELECT FROM crabtel_private.hot_metrics WHERE hour < hours_ago(0)', 'late rows are not packed yet');
SELECT reports_agree('with late rows');
CREATE TABLE before_packing AS SELECT query, rows_of(query) AS answer FROM questions WHERE report = 'usage_report';

CALL crabtel.rollup();
SELECT is_empty('SELECT FROM crabtel_private.hot_metrics WHERE hour < hours_ago(0)', 'rollup() packs every closed hour');
SELECT is_empty('SELECT query FROM before_packing WHERE rows_of(query) <> answer', 'and changes no bit of an invoice');
SELECT is_empty('TABLE unbalanced_cuts', 'adjacent ranges add up');
SET TimeZone = 'Europe/Berlin';
SELECT reports_agree('after rollup(), in Berlin');
SET TimeZone = 'Asia/Kolkata';
SELECT reports_agree('in Kolkata');

SELECT count(crabtel.set_retention(name, '3 hours')) FROM crabtel.retention WHERE name <> 'rollups' \gset
CALL crabtel.expire();
SELECT is_empty($$SELECT ts FROM crabtel.sandbox_metrics WHERE ts < hours_ago(3)
	UNION ALL SELECT ts FROM crabtel.boot_events WHERE ts < hours_ago(3)$$, 'expire() takes the raw rows');
SELECT reports_agree('for whole hours after expire()', is_expired => true);
SELECT is_empty('TABLE unbalanced_cuts', 'and adjacent ranges still add up');

TRUNCATE naive.boots, naive.requests, naive.events;
CALL send('a', '{1,2,3}');
SELECT reports_agree('with expired metrics sent again', is_expired => true);
CALL crabtel.expire();
SELECT reports_agree('when those have expired too', is_expired => true);

SELECT * FROM finish();
ROLLBACK;
