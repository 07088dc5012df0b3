-- Names and labels that Prometheus takes, though its format's description does not show them.
\ir setup.psql
\ir series.psql

CREATE TABLE cases (series, name, labels) AS VALUES
	('spaces{a="1" b="2"}', 'spaces', jsonb '{"a": "1", "b": "2"}'),
	('nothing{a="1"b="2"}', 'nothing', '{"a": "1", "b": "2"}'),
	('{"température", "pièce"="é"}', 'température', '{"pièce": "é"}'),
	('{a="1", "温度"}', '温度', '{"a": "1"}'),
	('{"say \"a\\b\""}', 'say "a\b"', '{}');
SELECT is(scrape(string_agg(format('%s 1 %s', series, millis(hours_ago(2))), E'\n')), '5/0', 'all are taken') FROM cases;

PREPARE by_name AS
SELECT found.* FROM cases, LATERAL (SELECT name, labels FROM crabtel.metric_samples WHERE name = cases.name OFFSET 0) AS found;
SELECT bag_eq('by_name', 'SELECT name, labels FROM cases', 'each is found by its name');
CALL crabtel.rollup();
SELECT bag_eq('by_name', 'SELECT name, labels FROM cases', 'also once it is packed');

SELECT alike(rejection('prometheus', '{"m" a="1"} 1'), 'a comma%', 'a comma must follow the metric''s name');
SELECT is(rejected, 1::bigint, 'a name must be UTF-8') FROM crabtel.ingest('prometheus', '{"\351"} 1'::bytea);

SELECT scrape(format(E'm 1 %s\n# EOF\n', millis(hours_ago(1))), 'eof') \gset
SELECT is(array_agg(ts), ARRAY[hours_ago(1)], 'by hand, milliseconds before # EOF are milliseconds')
FROM crabtel.metric_samples WHERE workspace_id = 'eof';
SELECT alike(rejection('prometheus', 'm 1 1797940800'), '%looks like seconds%', 'and seconds without it are not taken for 1970');

SELECT * FROM finish();
ROLLBACK;
