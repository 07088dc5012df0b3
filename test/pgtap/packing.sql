-- Metrics come back bit for bit, and a damaged block is an error.
\ir setup.psql
\ir history.psql
SET TimeZone = 'UTC';
SET extra_float_digits = 1;

CREATE TABLE sent (LIKE crabtel.sandbox_metrics);

INSERT INTO sent
SELECT
	hours_ago(5) + mask * interval '1 s', 'a', 'nulls', nullif(mask & 1, 0), nullif(mask & 2, 0), nullif(mask & 4, 0),
	nullif(mask & 8, 0), nullif(mask & 16, 0), nullif(mask & 32, 0)
FROM generate_series(1, 63) AS mask;

-- Each value alone in a block, beside an ordinary one, and beside all others.
INSERT INTO sent
SELECT hours_ago(5) + place * interval '1 us', 'a', sandbox, cpu, count, count, 9223372036854775807 - count, 0, NULL
FROM unnest(
	'{0, -0, 5e-324, 2.2250738585072014e-308, 1e8, 99999999.99999999, 0.30000000000000004, 0.1, 1e-15, 9007199.254740993}'::float8[],
	'{0, 9223372036854775807, 0, 1, 9223372036854775806, 4611686018427387904, 9007199254740993, 255, 256, 4294967296}'::bigint[]
) WITH ORDINALITY AS extremes (cpu, count, place), unnest(ARRAY['alone' || place, 'beside' || place, 'all']) AS sandbox;
INSERT INTO sent SELECT hours_ago(4.5), 'a', 'beside' || place, 12.25, 7 FROM generate_series(1, 10) AS place;

INSERT INTO sent
SELECT ts, 'a', 'times', 1
FROM unnest(ARRAY[
	'0001-01-01Z', '0001-01-01 00:59:59.999999Z', '1969-12-31 23:59:59.999999Z', '1999-12-31 23:59:59.999999Z',
	'2000-01-01Z', '9999-12-31 23:59:59.999999Z', hours_ago(1) - interval '1 us', hours_ago(1), now()
]::timestamptz[]) AS ts;

INSERT INTO sent
SELECT
	hours_ago(9) + place * interval '1 s' + below(1000) * interval '1 us', 'a', repeat('é', 127),
	CASE place / 3600 WHEN 0 THEN below(10000) / 100.0::float8 ELSE random() END, (random() * 2 ^ below(63))::bigint,
	place * 4096, nullif(below(3), 0), 42, place::bigint * place
FROM generate_series(0, 5000) AS place;

-- As text, since -0 = 0.
CREATE FUNCTION comes_back(workspace text, description text) RETURNS text LANGUAGE sql AS $$
	SELECT bag_eq(
		format('SELECT ROW(%s)::text FROM crabtel.sandbox_metrics WHERE workspace_id = %L', figures, workspace),
		format('SELECT ROW(%s)::text FROM sent', figures), description
	)
	FROM concat('ts, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes') AS figures
$$;

CREATE TABLE returned (LIKE sent);
WITH inserted AS (INSERT INTO crabtel.sandbox_metrics SELECT * FROM sent ORDER BY random() RETURNING *)
INSERT INTO returned TABLE inserted;
SELECT bag_eq('TABLE returned', 'TABLE sent', 'RETURNING gives the rows');
SELECT comes_back('a', 'INSERT loses nothing');

UPDATE sent SET workspace_id = 'chunks';
INSERT INTO crabtel.sandbox_metrics SELECT * FROM sent WHERE below(2) = 0;
INSERT INTO crabtel.sandbox_metrics TABLE sent;
INSERT INTO crabtel.sandbox_metrics SELECT ts, workspace_id, sandbox_id, 999 FROM crabtel.sandbox_metrics;
SELECT comes_back('chunks', 'a repeat changes nothing');
CALL crabtel.rollup();
SELECT comes_back('chunks', 'nor does rollup()');
SELECT is_empty($$SELECT FROM crabtel_private.packed_metrics GROUP BY workspace_id, sandbox_id, hour HAVING count(*) > 1$$,
	'which leaves one block for a sandbox''s hour');

UPDATE sent SET workspace_id = 'lines';
SELECT is(load('sandbox_metrics', string_agg(to_json(sent)::text, E'\n')), count(*) || '/0', 'ingest takes every row')
FROM sent;
SELECT comes_back('lines', 'and loses nothing');

COPY crabtel.sandbox_metrics (sandbox_id, cpu_pct, mem_bytes) FROM STDIN;
copied	-0	9223372036854775807
copied	1	1
other	5e-324	\N
\.
SELECT bag_eq(
	$$SELECT concat_ws(' ', ts = now(), sandbox_id, cpu_pct, mem_bytes) FROM crabtel.sandbox_metrics WHERE workspace_id = 'default'$$,
	ARRAY['t copied -0 9223372036854775807', 't other 5e-324'], 'COPY fills in defaults, and keeps the first of a repeat');
SELECT set_eq($$SELECT id FROM crabtel.sandboxes WHERE workspace_id = 'default'$$, ARRAY['copied', 'other'],
	'a sandbox comes into being with its first row');

SELECT throws_like(format('INSERT INTO crabtel.sandbox_metrics VALUES (%s)', fields), '%' || message, fields || ' is refused')
FROM (VALUES
	($$now(), 'bad', 's', -0.5$$, '"cpu_pct" is negative'),
	($$now(), 'bad', 's', 'NaN'$$, '"cpu_pct" is not a finite number'),
	($$now(), 'bad', 's', 'Infinity'$$, '"cpu_pct" is not a finite number'),
	($$now(), 'bad', 's', 1, -1$$, '"mem_bytes" is negative'),
	($$now(), 'bad', 's', 1, 1, 1, 1, 1, -1$$, '"disk_wr_bytes" is negative'),
	($$now(), 'bad', NULL, 1$$, '"sandbox_id" is missing'),
	($$now(), 'bad', 's', 1), (now(), 'bad', '', 1$$, '"sandbox_id" does not have 1 to 255 bytes'),
	($$now(), 'bad', repeat('s', 256), 1$$, '"sandbox_id" does not have 1 to 255 bytes'),
	($$now(), '', 's', 1$$, 'a workspace id must have 1 to 255 bytes'),
	($$NULL, 'bad', 's', 1$$, '"ts" is not a time between the years 1 and 9999'),
	($$'infinity', 'bad', 's', 1$$, '"ts" is not a time between the years 1 and 9999'),
	($$'10000-01-01Z', 'bad', 's', 1$$, '"ts" is not a time between the years 1 and 9999')
) AS refused (fields, message);
SELECT is_empty($$SELECT FROM crabtel.sandbox_metrics WHERE workspace_id = 'bad'$$, 'a refused statement stores nothing');
SELECT throws_ok(statement, '0A000', NULL, 'there is no ' || statement)
FROM unnest('{UPDATE crabtel.sandbox_metrics SET cpu_pct = 0, DELETE FROM crabtel.sandbox_metrics}'::text[]) AS statement;

-- Damage

TRUNCATE crabtel_private.hot_metrics, crabtel_private.packed_metrics;
INSERT INTO crabtel.sandbox_metrics
SELECT ts, 'a', sandbox, cpu_pct, mem_bytes FROM sent, unnest('{broken,sound}'::text[]) AS sandbox WHERE sandbox_id = 'nulls';

CREATE FUNCTION damaged(intact bytea) RETURNS SETOF bytea LANGUAGE sql
BEGIN ATOMIC
	SELECT unnest(ARRAY[set_byte(intact, place, get_byte(intact, place) # (1 << place % 8)), substr(intact, 1, place)])
	FROM generate_series(0, length(intact) - 1) AS place
	UNION ALL VALUES (intact || '\x00'::bytea), (NULL);
END;

-- The error that a query gives while a column of the broken sandbox holds something else.
CREATE FUNCTION error_with(part name, content bytea, query text) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
	EXECUTE format('UPDATE crabtel_private.packed_metrics SET %I = $1 WHERE sandbox_id = ''broken''', part) USING content;
	EXECUTE query;
	RAISE 'no error';
EXCEPTION WHEN OTHERS THEN
	RETURN SQLSTATE || ' ' || SQLERRM;
END
$$;
CREATE TABLE intact AS SELECT * FROM crabtel_private.packed_metrics WHERE sandbox_id = 'broken';

SELECT set_eq($$SELECT left(error_with('block', damaged(block), 'TABLE crabtel.sandbox_metrics'), 5) FROM intact$$,
	ARRAY['XX001'], 'every flipped or cut block is an error');
SELECT set_eq(
	$$SELECT left(error_with('summary', damaged(summary), 'SELECT crabtel.usage_report(''a'', hours_ago(9))'), 5) FROM intact$$,
	ARRAY['XX001'], 'and every such summary');
SELECT alike(error_with('block', set_byte(block, 0, 9), 'TABLE crabtel.sandbox_metrics'),
	'%sandbox "broken" in workspace "a"%its format version is 9, and this release reads 1', 'the error names block and version')
FROM intact;

UPDATE crabtel_private.packed_metrics SET block = substr(block, 1, 20) WHERE sandbox_id = 'broken';
SELECT is(count(*), 63::bigint, 'other sandboxes stay readable') FROM crabtel.sandbox_metrics WHERE sandbox_id = 'sound';
INSERT INTO crabtel.sandbox_metrics SELECT hours_ago(4.5), 'a', unnest('{broken,sound}'::text[]), 1;

SET client_min_messages = error;
CALL crabtel.rollup();
SELECT bag_eq('SELECT sandbox_id FROM crabtel_private.hot_metrics', ARRAY['broken'], 'rollup() gets past a damaged hour');
CREATE TABLE sound_hour AS SELECT * FROM crabtel.sandbox_series('a', 'sound', hours_ago(9), hours_ago(1), '1 hour');
UPDATE crabtel_private.packed_metrics SET summary = substr(summary, 1, 20) WHERE sandbox_id = 'sound';
SELECT crabtel.set_retention('sandbox_metrics', '1 hour') \gset
CALL crabtel.expire();
SELECT bag_eq($$SELECT * FROM crabtel.sandbox_series('a', 'sound', hours_ago(9), hours_ago(1), '1 hour')$$, 'TABLE sound_hour',
	'expire() makes a damaged summary anew from its block');
SELECT bag_eq('SELECT sandbox_id FROM crabtel_private.packed_metrics', ARRAY['broken'], 'and gets past a damaged block');
SELECT results_eq('SELECT task, damaged_hours FROM crabtel.maintenance ORDER BY task',
	$$VALUES ('expire', 1::bigint), ('rollup', 1)$$, 'both count it');

UPDATE crabtel_private.sealed_metrics SET summary = substr(summary, 1, 20);
SELECT throws_ok($$SELECT crabtel.sandbox_series('a', 'sound', hours_ago(9))$$, 'XX001', NULL,
	'a damaged summary of an expired hour is an error too');

SELECT * FROM finish();
ROLLBACK;
