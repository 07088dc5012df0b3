-- metric_samples gives what a plain table would, whatever rollup() has done, and reads only its blocks.
\ir setup.psql
\ir plans.psql
\ir series.psql

CREATE TABLE sent (
	place serial, batch int, ts timestamptz, workspace_id text, source text, name text, labels jsonb, value float8
);

-- The first of each series and instant.
CREATE VIEW plain AS
SELECT DISTINCT ON (ts, workspace_id, source, name, labels) ts, workspace_id, source, name, labels, value
FROM sent
ORDER BY ts, workspace_id, source, name, labels, batch, place;

CREATE FUNCTION send(wanted_batch int) RETURNS bigint LANGUAGE sql
RETURN (
	SELECT count(scrape(body, workspace_id, source))
	FROM (
		SELECT workspace_id, source,
			string_agg(format('%s{k=%s} %s %s', name, coalesce(labels -> 'k', '""'), value, millis(ts)), E'\n' ORDER BY place) AS body
		FROM sent
		WHERE batch = wanted_batch
		GROUP BY 1, 2
	) AS texts
);

CREATE FUNCTION any_value_for(name text) RETURNS float8 LANGUAGE sql
RETURN CASE name
	WHEN 'whole' THEN below(1000) * 4096
	WHEN 'decimal' THEN (below(200000) - 100000) / 100.0::float8
	WHEN 'real' THEN (random() - 0.5) * 10 ^ (below(600) - 300)
	ELSE one_of('0', '-0', '1', '0.1', 'NaN', 'Inf', '-Inf', '5e-324', '1.7976931348623157e308', '9007199254740992', '-9223372036854775808')::float8
END;

CREATE FUNCTION is_intact(description text) RETURNS text LANGUAGE sql
RETURN bag_eq(
	'SELECT ts, workspace_id, source, name, labels, float8send(value) FROM crabtel.metric_samples',
	'SELECT ts, workspace_id, source, name, labels, float8send(value) FROM plain', description);

-- Each batch has samples all over three closed hours and the open one, so most are late and many repeat.
CREATE FUNCTION round_trip(batch int, count int) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO sent (batch, ts, workspace_id, source, name, labels, value)
	SELECT batch, hours_ago(3) + below(400) * interval '36 s' - below(2) * interval '1 ms', one_of('a', 'a', 'b'),
		one_of('x', 'x', 'y'), name, one_of('{}', '{"k": "1"}', '{"k": "\"\\\n"}')::jsonb, any_value_for(name)
	FROM (SELECT one_of('whole', 'decimal', 'real', 'odd') AS name FROM generate_series(1, count)) AS drawn;
	PERFORM send(batch);
	RETURN NEXT is_intact(format('batch %s comes back bit for bit', batch));
	IF batch % 2 = 0 THEN
		CALL crabtel.rollup();
		RETURN NEXT is_intact('also after rollup()');
	END IF;
END
$$;

SELECT round_trip(batch::int, count) FROM unnest('{1, 30, 3000, 1000, 5, 1000}'::int[]) WITH ORDINALITY AS batches (count, batch);
SELECT cmp_ok((SELECT count(*) FROM sent) - (SELECT count(*) FROM plain), '>', 50::bigint, 'there were repeats');
SELECT is_empty(
	format('SELECT hour FROM crabtel_private.%s WHERE hour < hours_ago(0)', waiting), 'closed hours have no ' || waiting
)
FROM unnest('{scrapes,scrape_layouts}'::text[]) AS waiting;
SELECT is_empty(
	'SELECT 1 FROM crabtel_private.series_blocks GROUP BY workspace_id, source, hour, name HAVING count(*) > 1',
	'late samples joined the blocks'
);

-- A block too large to join.
TRUNCATE sent, crabtel_private.scrapes, crabtel_private.scrape_layouts, crabtel_private.series_blocks;
INSERT INTO sent (batch, ts, workspace_id, source, name, labels, value)
SELECT batch, hours_ago(2) + n * interval '1 s', 'a', 'x', 'real', '{}', random()
FROM (VALUES (1, 0, 2000), (2, 1990, 2010), (3, 1980, 2020)) AS spans (batch, first, last), generate_series(first, last) AS n;
DO $$ BEGIN FOR batch IN 1..3 LOOP PERFORM send(batch); CALL crabtel.rollup(); END LOOP; END $$;
SELECT is(count(*), 2::bigint, 'late samples get one block beside a large one') FROM crabtel_private.series_blocks;
SELECT is_intact('and the first still counts');

-- Small blocks that together hold more samples than fit in memory.
TRUNCATE crabtel_private.series_blocks;
SELECT scrape(string_agg('m 1 ' || start + n, E'\n')) FROM millis(hours_ago(2)) AS start, generate_series(1, 140000) AS n \gset
CALL crabtel.rollup();
INSERT INTO crabtel_private.series_blocks
SELECT hour, stored_at, workspace_id, source, name || n, block FROM crabtel_private.series_blocks, generate_series(1, 300) AS n;
SELECT scrape(string_agg(format('m%s 2 %s', n, millis(hours_ago(1.5))), E'\n')) FROM generate_series(1, 300) AS n \gset
CALL crabtel.rollup();
SELECT is_empty('TABLE crabtel_private.scrapes', 'late samples are packed beside blocks that unpack to over 1 GB');
SELECT results_eq($$SELECT value, count(*) FROM crabtel.metric_samples WHERE name = 'm1' GROUP BY 1 ORDER BY 1$$,
	'VALUES (1::float8, 140000::bigint), (2, 1)', 'which keep their samples');

-- More than one step of rollup() takes, and then more than one row holds.
TRUNCATE sent, crabtel_private.series_blocks;
SELECT scrape(string_agg(format('m{k="%s%s"} 1 %s', repeat('x', 4100), md5(k::text), millis(hours_ago(2))), E'\n'))
FROM generate_series(1, 4500) AS k \gset
SELECT scrape(string_agg(format('m %s %s', 2 + n / 130000, start + n % 130000), E'\n' ORDER BY n))
FROM millis(hours_ago(2)) AS start, generate_series(0, 139999) AS n \gset
CALL crabtel.rollup();
SELECT cmp_ok(count(*), '>', 1::bigint, 'a large hour is packed in steps') FROM crabtel_private.series_blocks;
SELECT results_eq('SELECT value, count(*) FROM crabtel.metric_samples GROUP BY 1 ORDER BY 1',
	'VALUES (1::float8, 4500::bigint), (2, 130000)', 'and loses nothing but its repeats');

-- 2 workspaces, 2 sources, 3 metrics and 10 hours make 120 blocks.
TRUNCATE sent, crabtel_private.series_blocks;
INSERT INTO sent (batch, ts, workspace_id, source, name, labels, value)
SELECT 1, ts, workspace, source, name, jsonb_build_object('k', k), below(1000)
FROM generate_series(hours_ago(20), hours_ago(10.5), '30 min') AS ts, unnest('{a,b}'::text[]) AS workspace,
	unnest('{x,y}'::text[]) AS source, unnest('{m,m1,n}'::text[]) AS name, unnest('{1,2}'::text[]) AS k;
SELECT send(1) \gset

CREATE FUNCTION reads(condition text, rows int) RETURNS SETOF text LANGUAGE sql AS $$
	SELECT unnest(ARRAY[
		bag_eq(query, 'SELECT * FROM plain WHERE ' || condition, 'the same samples: ' || condition),
		is(blocks_read(query), rows, 'from ' || rows || ' stored rows')
	])
	FROM concat('SELECT * FROM crabtel.metric_samples WHERE ', condition) AS query
$$;

CREATE TABLE filters (condition, scrapes, blocks) AS
VALUES
	('true', 40, 120),
	($$workspace_id = 'a'$$, 20, 60),
	($$source = 'y'$$, 20, 60),
	($$name = 'm'$$, 40, 40),
	($$name IN ('m', 'n', 'm', NULL, 'none')$$, 40, 80),
	($$name = 'none'$$, 0, 0),
	($$name = ''$$, 0, 0),
	($$name LIKE 'm%' AND labels ->> 'k' = '1'$$, 40, 120),
	($$source = 'x' OR name = 'n'$$, 40, 120),
	($$ts >= hours_ago(15) AND ts < hours_ago(13)$$, 8, 24),
	($$ts = hours_ago(14.5) AND name = 'n' AND source = 'x' AND workspace_id = 'b'$$, 1, 1),
	($$ts > '-infinity' AND ts < 'infinity'$$, 40, 120),
	($$ts >= 'infinity'$$, 0, 0),
	($$ts < '4000-01-01 BC'$$, 0, 0);

SELECT reads(condition, scrapes) FROM filters;
CALL crabtel.rollup();
SELECT reads(condition, blocks) FROM filters;

SELECT results_eq(
	$$SELECT (SELECT count(*) FROM crabtel.metric_samples WHERE name = wanted) FROM unnest('{m,none,NULL,n}'::text[]) AS wanted$$,
	'VALUES (160::bigint), (0), (0), (160)', 'a scan can start again with another name'
);

-- Workspaces.
SELECT scrape('m 1', 'a'), scrape('m 1', 'b') \gset
SET ROLE test_reader;
SELECT set_eq('SELECT workspace_id FROM ' || relation, ARRAY['a'], 'a reader sees only its workspace in ' || relation)
FROM unnest(ARRAY[
	'crabtel.metric_samples', $$crabtel.metric_rate('m', '1 day', workspace_id => NULL)$$,
	$$crabtel.metric_value('m', '1 day', workspace_id => NULL)$$
]) AS relation;
SELECT is_empty($$SELECT ts FROM crabtel.metric_samples WHERE workspace_id = 'b'$$, 'even if it names another');
SELECT throws_ok(query, '42501', NULL, 'refused to a reader: ' || query)
FROM unnest(ARRAY[
	$$SELECT crabtel.metric_rate('m', workspace_id => 'b')$$, $$SELECT crabtel.metric_value('m', workspace_id => 'b')$$,
	$$SELECT crabtel.metric_quantile(0.5, 'm', workspace_id => 'b')$$, $$SELECT scrape('m 1', 'a')$$,
	'TABLE crabtel_private.scrapes', 'TABLE crabtel_private.scrape_layouts', 'TABLE crabtel_private.series_blocks'
]) AS query;
SET ROLE test_writer;
SELECT is(scrape('m 1', 'a'), '1/0', 'a writer writes in its workspace');
SELECT throws_ok($$SELECT scrape('m 1', 'b')$$, '42501', NULL, 'and in no other');
SET ROLE test_stranger;
SELECT throws_ok('TABLE crabtel.metric_samples', '42501', NULL, 'a stranger reads nothing');
RESET ROLE;

-- Retention, of packed hours and of ones that are not.
SELECT scrape(format(E'old 1 %s\nold 2 %s', millis(hours_ago(24 * 29)), millis(hours_ago(24 * 31))), workspace)
FROM unnest('{a,b}'::text[]) AS workspace \g /dev/null
SELECT crabtel.set_retention('metric_samples', now() - hours_ago(14.25), 'a') \gset
CALL crabtel.expire();
SELECT results_eq(
	'SELECT workspace_id, min(ts) FROM crabtel.metric_samples GROUP BY 1 ORDER BY 1',
	$$VALUES ('a', hours_ago(15)), ('b', hours_ago(24 * 29))$$, 'whole hours expire, after 30 days or as the workspace says'
);
SELECT is(count(*), 1::bigint, 'and their layouts') FROM crabtel_private.scrape_layouts WHERE hour < hours_ago(24);

-- Damage.
CREATE FUNCTION with_damage(change text) RETURNS SETOF text LANGUAGE plpgsql AS $$
BEGIN
	TRUNCATE crabtel_private.scrapes, crabtel_private.scrape_layouts, crabtel_private.series_blocks;
	PERFORM scrape('m 1 ' || millis(hours_ago(3)));
	CALL crabtel.rollup();
	PERFORM scrape('m 2 ' || millis(hours_ago(2.5)));
	EXECUTE change;
	PERFORM scrape(format(E'n 3 %s\nm 3 %s\nm 4 %s', millis(hours_ago(2.25)), millis(hours_ago(2.25)), millis(hours_ago(2))));
	CALL crabtel.rollup();

	RETURN NEXT throws_like('TABLE crabtel.metric_samples', '%source "box"%are damaged in the hour%', 'an error after ' || change);
	RETURN NEXT is((SELECT damaged_hours FROM crabtel.maintenance WHERE task = 'rollup'), 1::bigint, 'rollup() counts it');
	RETURN NEXT is((SELECT count(*) FROM crabtel_private.series_blocks WHERE name = 'n' OR hour = hours_ago(2)), 2::bigint, 'and packs the rest');
	RETURN NEXT results_eq('SELECT value FROM crabtel.metric_samples WHERE ts >= hours_ago(2)', 'VALUES (4::float8)', 'other hours can be read');

	PERFORM crabtel.set_retention('metric_samples', '1 min');
	CALL crabtel.expire();
	RETURN NEXT is_empty('TABLE crabtel.metric_samples', 'and it expires');
END
$$;

SET client_min_messages = error;
SELECT with_damage(change)
FROM unnest(ARRAY[
	'UPDATE crabtel_private.series_blocks SET block = set_bit(block, 20, 1 - get_bit(block, 20))',
	'UPDATE crabtel_private.series_blocks SET block = set_byte(block, 0, 2)',
	$$UPDATE crabtel_private.scrapes SET samples = ''$$,
	'UPDATE crabtel_private.scrape_layouts SET series = substr(series, 1, 7)',
	'DELETE FROM crabtel_private.scrape_layouts'
]) AS change;

SELECT * FROM finish();
ROLLBACK;
