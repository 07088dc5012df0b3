-- Compact lines are read by a short cut.  A space sends the same line the usual way, and both must agree.
\ir setup.psql
SET client_min_messages = warning;
SELECT setseed(0.25) \gset

CREATE FUNCTION one_of(VARIADIC choices text[]) RETURNS text LANGUAGE sql
RETURN choices[1 + floor(random() * cardinality(choices))];

CREATE FUNCTION digits(most int) RETURNS text LANGUAGE sql
RETURN (SELECT string_agg(floor(random() * 10)::text, '') FROM generate_series(0, floor(random() * most)::int));

CREATE FUNCTION number() RETURNS text LANGUAGE sql
RETURN one_of(digits(4), digits(21), digits(3) || '.' || digits(17), '"' || digits(21) || '"', digits(2),
	one_of('0', '0.0', '1.', '.5', '-1', '1e3', 'null', '""', '"7', '9223372036854775807', '9223372036854775808', '{}'));

CREATE TABLE lines AS
SELECT n, format('"ts":%s,"sandbox_id":"%s%s",%s:%s,%s:%s%s}',
	one_of('"2026-05-07 07:42:18"', '"2026-05-07T07:42:18.123456+05:30"', '"2026-05-07 07:42"', '1778139738', '"x"'),
	n, one_of('', '', '', '', 'é', '\n', '\"', '}', repeat('x', 255)),
	one_of('"cpu_pct"', '"cpu_pct"', '"cpu"', '"mem_bytes"'), number(),
	one_of('"mem_bytes"', '"disk_wr_bytes"', '"disk_wr_bytes2"', '"cpu_pct"'), number(),
	one_of('', '', '', '', '', ',', ',"agent_id":""', ',"sandbox_id":""')
) AS rest
FROM generate_series(1, 5000) AS n;

CREATE TABLE counts AS
SELECT workspace, ingested.*
FROM (VALUES ('plain', '{'), ('usual', '{ ')) AS ways (workspace, opening),
	crabtel.ingest('sandbox_metrics', (SELECT string_agg(opening || rest, E'\n' ORDER BY n) FROM lines), workspace)
		AS ingested;

SELECT ok(accepted > 500 AND rejected > 500, 'the lines are a mix of good and bad') FROM counts WHERE workspace = 'plain';
SELECT is(count(DISTINCT (accepted, rejected)), 1::bigint, 'both ways accept as many') FROM counts;
SELECT set_eq(format(stored, 'plain'), format(stored, 'usual'), 'and store the same bits')
FROM concat($$SELECT ts, sandbox_id, float8send(cpu_pct), mem_bytes, disk_wr_bytes
	FROM crabtel.sandbox_metrics WHERE workspace_id = %L$$) AS stored;

TRUNCATE lines;
INSERT INTO lines
SELECT n, format('"op":"%s","unix":%s,"ok":%s}', n, one_of('1' || digits(13), digits(11), '1778139738', '1778139738.5'),
	one_of('true', 'false', 'tru', 'truex', 'f', '1', '"true"', 'null'))
FROM generate_series(1, 1000) AS n;

SELECT ok(accepted > 100, 'some audit lines are good')
FROM (VALUES ('plain', '{'), ('usual', '{ ')) AS ways (workspace, opening),
	crabtel.ingest('forkd_audit', (SELECT string_agg(opening || rest, E'\n') FROM lines), workspace);
SELECT set_eq(format(stored, 'plain'), format(stored, 'usual'), 'their times and flags agree too')
FROM concat('SELECT ts, action, ok FROM crabtel.audit_log WHERE workspace_id = %L') AS stored;

SELECT * FROM finish();
ROLLBACK;
