-- metric_rate, metric_value and metric_quantile.  test/t/prometheus/scraping.pl compares them with Prometheus.
\ir setup.psql
\ir series.psql

CREATE FUNCTION minute(n numeric) RETURNS timestamptz LANGUAGE sql STABLE RETURN hours_ago(2) + n * interval '1 min';

-- One sample a minute, from "first" on; NULL leaves one out.
CREATE PROCEDURE put(series text, first int, readings float8[], source text DEFAULT 'box') LANGUAGE sql AS $$
	SELECT scrape(string_agg(format('%s %s %s', series, value, millis(minute(first + n - 1))), E'\n'), 'default', source)
	FROM unnest(readings) WITH ORDINALITY AS reading (value, n)
	WHERE value IS NOT NULL
$$;

CALL put('c', -2, '{100, 150, 10, 40}');
SELECT results_eq($$SELECT observed_increase, increase, rate FROM crabtel.metric_rate('c', '3 min', minute(1))$$,
	'VALUES (90::float8, 90::float8, 0.5::float8)', 'a counter that is reset at the edge of an hour has grown by 90');
CALL crabtel.rollup();
SELECT results_eq($$SELECT ts, observed_increase FROM crabtel.metric_rate('c', '1 min', minute(3), since => minute(-3.5))$$,
	'VALUES (minute(-1), 50::float8), (minute(0), 10), (minute(1), 30)', 'steps add up to that, and one sample makes no rate');

CALL put('g{k="a"}', 0, '{1, 2, NULL, 4}');
CALL put('g{k="b"}', 0, '{5}', 'pushed');
CALL put('up', 0, '{1, 1, 1, 1, 0}');
SELECT results_eq(
	$$SELECT ts, value FROM crabtel.metric_value('g', until => minute(4.5), since => minute(0), matching => '{"k": "a"}')$$,
	'VALUES (minute(0.5), 1::float8), (minute(1.5), 2), (minute(3.5), 4)', 'a value lasts until a scrape lacks it');
SELECT results_eq($$SELECT ts FROM crabtel.metric_value('g', until => minute(6), since => minute(4), source => 'pushed')$$,
	'VALUES (minute(4)), (minute(5))', 'or, without scrapes, for the range');

CALL put('h_bucket{le="1"}', 0, '{0, 60, 60}');
CALL put('h_bucket{le="3"}', 0, '{0, 180, 180}');
CALL put('h_bucket{le="+Inf"}', 0, '{0, 240, 240}');
CALL put('h_bucket{le="many"}', 0, '{0, 999, 999}');
CALL put('open_bucket{le="1"}', 0, '{0, 60}');
SELECT is((SELECT value FROM crabtel.metric_quantile(quantile, 'h', '1 min', minute(1))), expected, behaviour)
FROM (VALUES
	(0.125, 0.5::float8, 'the first bucket begins at zero'), (0.5, 2, 'values lie evenly in a bucket'),
	(1, 3, 'none lies past the last finite bound')
) AS cases (quantile, expected, behaviour);
SELECT results_eq(format('SELECT value FROM crabtel.metric_quantile(0.5, %L, %L, minute(%s))', name, '1 min', until),
	'VALUES (NULL::float8)', 'a quantile is NULL ' || behaviour)
FROM (VALUES ('h_bucket', 2, 'if nothing was observed'), ('open', 1, 'without a bucket for +Inf')) AS cases (name, until, behaviour);

SELECT is_empty(format('SELECT * FROM crabtel.metric_rate(%L, until => %L)', 'c', until), 'nothing is found at ' || until)
FROM unnest('{infinity,-infinity}'::text[]) AS until;
SELECT throws_like('SELECT crabtel.' || call, message, 'refused: ' || call)
FROM (VALUES
	('metric_rate(NULL)', '%must not be NULL'), ($$metric_rate('c', '0')$$, 'range must be%'),
	($$metric_rate('c', step => '-1 s')$$, 'step must be%'), ($$metric_value('c', since => 'tomorrow')$$, 'until is before since'),
	($$metric_value('c', since => '-infinity')$$, '%the limit is%'),
	($$metric_quantile(99, 'h', '1 min', minute(1))$$, 'quantile must be from 0 to 1')
) AS cases (call, message);

SELECT * FROM finish();
ROLLBACK;
