-- A query on sandbox_metrics gives what it would on a plain table, and reads only its blocks.
\ir setup.psql
\ir plans.psql
\ir history.psql
SET TimeZone = 'Asia/Kolkata';

-- 2 workspaces, 4 sandboxes and 30 hours make 240 blocks.
CREATE TABLE plain (LIKE crabtel.sandbox_metrics);
INSERT INTO plain
SELECT ts, workspace, 's' || sandbox, nullif(below(10), 0), below(1000)
FROM generate_series(hours_ago(40), hours_ago(10.25), '15 min') AS ts, unnest('{a,b}'::text[]) AS workspace,
	generate_series(1, 4) AS sandbox;
INSERT INTO crabtel.sandbox_metrics TABLE plain;

CREATE TABLE wanted (id, since) AS
VALUES ('s1', hours_ago(20)), ('s3', hours_ago(12)), ('s1', NULL), (NULL, hours_ago(20));
ANALYZE wanted;

-- "metrics" in the query stands for either table.
CREATE FUNCTION reads(query text, blocks int) RETURNS SETOF text LANGUAGE sql AS $$
	SELECT bag_eq(packed, replace(query, 'metrics', 'plain'), 'the same rows: ' || replace(query, E'\n\t', ' '))
	FROM replace(query, 'metrics', 'crabtel.sandbox_metrics') AS packed
	UNION ALL
	SELECT is(blocks_read(replace(query, 'metrics', 'crabtel.sandbox_metrics')), blocks, 'from ' || blocks || ' blocks')
	WHERE blocks IS NOT NULL
$$;

SELECT reads('SELECT * FROM metrics WHERE ' || condition, blocks)
FROM (VALUES
	('true', 240),
	($$workspace_id = 'a'$$, 120),
	($$'s2' = sandbox_id$$, 60),
	($$sandbox_id = 's2'::varchar AND workspace_id = 'b' AND ts >= hours_ago(20) AND ts < hours_ago(18)$$, 2),
	($$sandbox_id IN ('s1', 's4', 's1', NULL, 'none')$$, 120),
	($$sandbox_id = ANY ('{{s1},{s2}}'::varchar[])$$, 120),
	($$sandbox_id = ANY ('{}')$$, 0),
	($$sandbox_id = (SELECT min(id) FROM wanted)$$, 60),
	($$sandbox_id = (SELECT NULL)$$, 0),
	($$sandbox_id = repeat('s', 100000)$$, 0),
	($$sandbox_id = 's1' AND sandbox_id IN ('s2', 's3')$$, NULL),
	($$sandbox_id = ALL ('{}')$$, 240),
	($$sandbox_id NOT IN ('s1', 's2')$$, 240),
	($$sandbox_id > 's2' OR workspace_id = 'a'$$, 240),
	($$sandbox_id = 's' || cpu_pct$$, 240),
	($$workspace_id IN ('a', 'c')$$, NULL),
	('ts = hours_ago(20)', 8),
	('ts <> hours_ago(20)', 240),
	('ts < hours_ago(39)', 8),
	('ts <= hours_ago(39)', 16),
	('hours_ago(10.5) < ts', 8),
	('ts BETWEEN hours_ago(20.5) AND hours_ago(19.5)', 16),
	('ts > hours_ago(12) AND ts < hours_ago(20)', 0),
	('ts IN (hours_ago(12), hours_ago(20))', NULL),
	('ts >= hours_ago(12)::timestamp', 16),
	('ts < hours_ago(15)::date', NULL),
	('ts >= hours_ago(15)::date', NULL),
	($$ts > '-infinity' AND ts < 'infinity'$$, 240),
	($$ts > '4713-01-01 BC' AND ts <= '294276-12-31 23:59Z'$$, 240),
	($$ts < date '5000000-01-01'$$, 240),
	('ts > (SELECT NULL::timestamptz)', 0),
	('ts IS NULL OR cpu_pct IS NULL', 240)
) AS filters (condition, blocks);

SELECT reads('SELECT * FROM wanted JOIN metrics ON sandbox_id = id AND ts >= since', NULL);
SELECT reads('SELECT * FROM wanted LEFT JOIN metrics ON sandbox_id = id AND ts = since', NULL);
SELECT reads('SELECT id, (SELECT sum(mem_bytes) FROM metrics WHERE sandbox_id = id AND ts >= since) FROM wanted', 24);
SELECT reads('SELECT * FROM wanted WHERE EXISTS (SELECT FROM metrics WHERE sandbox_id = id OFFSET 2)', 3);
SELECT reads($$SELECT one.ts, other.mem_bytes FROM metrics AS one JOIN metrics AS other USING (sandbox_id, ts)
	WHERE one.workspace_id = 'a' AND other.workspace_id = 'b'$$, NULL);

SET enable_hashjoin = off;
SET enable_mergejoin = off;
SET enable_memoize = off;
SELECT reads('SELECT * FROM wanted JOIN metrics ON sandbox_id = id', 180);
SELECT reads('SELECT * FROM wanted JOIN metrics ON sandbox_id = id FOR UPDATE OF wanted', 180);

SET plan_cache_mode = force_generic_plan;
PREPARE since(text, timestamptz) AS SELECT count(*) FROM crabtel.sandbox_metrics WHERE sandbox_id = $1 AND ts >= $2;
SELECT results_eq(format('EXECUTE since(%L, %L)', id, since), ARRAY[rows], 'a generic plan takes its parameters anew')
FROM (VALUES ('s1', hours_ago(11), 8::bigint), (NULL, hours_ago(11), 0), ('s2', hours_ago(13), 24)) AS runs (id, since, rows);
SELECT is(blocks_read($$EXECUTE since('s1', hours_ago(11))$$), 2, 'and reads only their blocks');

INSERT INTO crabtel.sandbox_metrics SELECT * FROM plain WHERE sandbox_id = 's1';
DECLARE opened SCROLL CURSOR FOR SELECT * FROM crabtel.sandbox_metrics;
MOVE 5 IN opened;
INSERT INTO crabtel.sandbox_metrics VALUES (hours_ago(11) + interval '1 s', 'b', 's4', 1);
CALL crabtel.rollup();
SELECT crabtel.set_retention('sandbox_metrics', '20 hours') \gset
CALL crabtel.expire();
MOVE BACKWARD ALL IN opened;
CREATE FUNCTION rest_of(source refcursor) RETURNS SETOF plain LANGUAGE plpgsql AS $$
BEGIN
	RETURN QUERY EXECUTE format('FETCH ALL FROM %I', source);
END
$$;
SELECT bag_eq($$SELECT * FROM rest_of('opened')$$, 'TABLE plain', 'a cursor keeps its rows through INSERT, rollup() and expire()');

SELECT * FROM finish();
ROLLBACK;
