-- The Prometheus text format, and OpenMetrics.
\ir setup.psql
\ir series.psql

-- What a text stores, as "samples / lines that were rejected".  A time shows if the text gave it.
CREATE FUNCTION outcome(body bytea) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	workspace CONSTANT text := gen_random_uuid();
BEGIN
	PERFORM crabtel.ingest('prometheus', body, workspace);
	RETURN concat_ws(' / ',
		(
			SELECT string_agg(
				concat(name, nullif(labels, '{}'), '=', value, CASE WHEN ts NOT BETWEEN now() AND clock_timestamp() THEN '@' || millis(ts) END),
				' ' ORDER BY name, labels::text COLLATE "C", ts
			)
			FROM crabtel.metric_samples
			WHERE workspace_id = workspace
		),
		(SELECT string_agg(line::text, ' ' ORDER BY line) FROM crabtel.rejects WHERE workspace_id = workspace));
END
$$;
CREATE FUNCTION outcome(body text) RETURNS text LANGUAGE sql RETURN outcome(convert_to(body, 'UTF8'));

CREATE FUNCTION with_labels(count int) RETURNS text LANGUAGE sql
RETURN (SELECT format('m{%s} 1', string_agg(format('l%s="x"', n), ',')) FROM generate_series(1, count) AS n);

SELECT is(outcome(body), 'a{"k": "v"}=1 b=2', 'reads a text ' || behaviour)
FROM (VALUES
	('without a last newline', E'a{k="v"} 1\nb 2'),
	('with comments', E'# HELP a A "b" {c} \\n\n# TYPE a gauge\na{k="v"} 1\n#\n  # b 3\nb 2\n'),
	('with CRLF and blank lines', E'\r\n# TYPE a gauge\r\na{k="v"} 1\r\n \r\n\r\nb 2\r\n'),
	('with CR alone', E'# TYPE a gauge\ra{k="v"} 1\rb 2\r'),
	('with a byte-order mark', U&'\FEFF' || E'a{k="v"} 1\nb 2\n'),
	('with blanks wherever they may be', E' \ta { k = "v" , }\t 1 \nb{}2\t\n'),
	('with names in quotes', E'{"a","k"="v"} 1\n{"b"} 2\n'),
	('with an empty label', E'a{j="",k="v"} 1\nb{k=""} 2\n')
) AS cases (behaviour, body);
SELECT is(outcome('\xfffe6100200031000d000a00'::bytea), 'a=1', 'reads a text in UTF-16');
SELECT is(scrape(body), '0/0', 'nothing is no error') FROM unnest(ARRAY['', E'\n', '# EOF', NULL]) AS body;

SELECT is(outcome('m ' || written), 'm=' || value::float8, 'reads the value ' || left(written, 30))
FROM (VALUES
	('0', '0'), ('-0', '-0'), ('+7', '7'), ('007', '7'), ('.5', '0.5'), ('5.', '5'), ('-1.5E-3', '-0.0015'),
	('999999999999999', '999999999999999'), ('9007199254740993', '9007199254740992'),
	('18446744073709551616', '1.8446744073709552e19'), ('1.7976931348623157e+308', '1.7976931348623157e308'),
	('5e-324', '5e-324'), ('1e-999', '0'), ('1' || repeat('0', 308), '1e308'),
	('NaN', 'NaN'), ('nan', 'NaN'), ('+Inf', 'Infinity'), ('Inf', 'Infinity'), ('-Infinity', '-Infinity')
) AS cases (written, value);

SELECT is(outcome(body), samples, behaviour)
FROM (VALUES
	('escapes are undone', $$m{a="\"\\\n",b="\\n"} 1$$, $$m{"a": "\"\\\n", "b": "\\n"}=1$$),
	('a backslash that begins no escape stays', $$m{path="C:\temp"} 1$$, $$m{"path": "C:\\temp"}=1$$),
	('syntax in a value is text', $$m{a="},b=\"# 1"} 2$$, $$m{"a": "},b=\"# 1"}=2$$),
	('a label may be any Unicode', U&'m{a="\00E9\+01F980"} 1', U&'m{"a": "\00E9\+01F980"}=1'),
	('a name may have colons, or dots in quotes', E'a:b_1 1\n{"c.d","e.f"="g"} 2', 'a:b_1=1 c.d{"e.f": "g"}=2'),
	('a histogram is its lines',
		E'# TYPE h histogram\nh_bucket{le="0.5"} 1\nh_bucket{le="+Inf"} 3\nh_sum 4.5\nh_count 3\n',
		'h_bucket{"le": "+Inf"}=3 h_bucket{"le": "0.5"}=1 h_count=3 h_sum=4.5'),
	('so is a summary', E'# TYPE s summary\ns{quantile="0.99"} NaN\ns_sum 0\ns_count 0\n',
		's{"quantile": "0.99"}=NaN s_count=0 s_sum=0'),
	('of a series given twice, with its labels reordered, the first counts',
		E'm{a="1",b="2"} 1\nn 5\nm{b="2",c="",a="1"} 2', 'm{"a": "1", "b": "2"}=1 n=5'),
	('timestamps are milliseconds', E'm 2 1700003600001\nm 1 1700000000000\nn 3 -1\no 4',
		'm=1@1700000000000 m=2@1700003600001 n=3@-1 o=4'),
	('and may be far ahead', 'm 1 253402300799999', 'm=1@253402300799999'),
	('in OpenMetrics they are seconds', E'm 1 1700000000\nm 2 1700000001.25\nm 3 1.7000001e9\n# EOF\n',
		'm=1@1700000000000 m=2@1700000001250 m=3@1700000100000'),
	('also with CRLF', E'm 1 1700000000\r\n# EOF\r\n', 'm=1@1700000000000'),
	('a fraction tells seconds too', 'm 1 1700000000.5', 'm=1@1700000000500'),
	('a comment that merely ends in # EOF does not', E'm 1 1700000000000\n# no # EOF\n', 'm=1@1700000000000'),
	('exemplars are dropped',
		E'# TYPE c counter\n# UNIT c seconds\nc_total 1 # {id="a"} 0.5 1.5\nc_created 9 1700000000 # {} 1\n# EOF\n',
		'c_created=9@1700000000000 c_total=1')
) AS cases (behaviour, body, samples);

SELECT alike(
	outcome(E'a 1\n' || line || E'\nb 2') || ': ' || rejection('prometheus', line), 'a=1 b=2 / 2: %' || reason || '%',
	'rejected alone, with a reason: ' || left(line, 30)
)
FROM (VALUES
	('m', 'not a number'), ('m{a="b"}', 'not a number'), ('m one', 'not a number'), ('m 1,5', 'not a number'),
	('m 0x10', 'not a number'), ('m 1_000', 'not a number'), ('m 1e999', 'not a number'), ('m nan(1)', 'not a number'),
	('m ' || repeat('1', 401), 'not a number'),
	('m 1 soon', 'timestamp is not'), ('m 1 NaN', 'timestamp is not'), ('m 1 253402300800000', 'timestamp is not'),
	('m 1 1700000000000000000', 'timestamp is not'), ('m 1 2 3', 'follows the timestamp'),
	('1m 1', 'name of a metric'), ('<html>', 'name of a metric'), ('{"status": "ok"}', 'closing brace'),
	('{a="b"} 1', 'name of a metric'), ('m-n 1', 'other than a letter'),
	('m{a="b" 1', 'closing brace'), ('m{,} 1', 'label''s name'), ('m{', 'label''s name'),
	('m{a=b} 1', 'double quotes'), ('m{a=''b''} 1', 'double quotes'), ('m{a="b\"} 1', 'double quotes'),
	('m{a="b\', 'double quotes'), ('m{a="1",b="2",a="1"} 1', 'given twice'),
	(repeat('m', 256) || ' 1', '255 bytes'), (format('m{a="%s"} 1', repeat('x', 16378)), '16 kB'),
	(with_labels(129), '128 labels')
) AS cases (line, reason);

SELECT is(outcome('a 1\012' || line || '\012b 2'), 'a=1 b=2 / 2', 'rejected alone: ' || line::text)
FROM unnest(ARRAY['m{a="\351"} 1', 'm{a="\000"} 1', 'm 1\000', '\000\000']::bytea[]) AS line;

SELECT is(scrape(line), '1/0', 'at the limit: ' || left(line, 20))
FROM unnest(ARRAY[repeat('m', 255) || ' 1', format('m{a="%s"} 1', repeat('x', 16377)), with_labels(128)]) AS line;
SELECT is(count(*), 3::bigint, 'and read back') FROM crabtel.metric_samples WHERE workspace_id = 'default';

SELECT is(scrape(string_agg(format('m{n="%s"} 1', n), E'\n') || E'\nm{n="1"} 2 1', 'many'), '100001/2',
	'input by hand may have 100,000 series, and any samples of those')
FROM generate_series(1, 100002) AS n;
SELECT results_eq($$SELECT line, reason FROM crabtel.rejects WHERE workspace_id = 'many'$$,
	$$VALUES (100001::bigint, 'series_limit of 100000 is reached; further series are left out')$$, 'one reject tells of the rest');

SELECT scrape(E'a NaN\nb +Inf\nc -Inf', 'odd') \gset
SELECT is(jsonb_object_agg(name, value), '{"a": "NaN", "b": "Infinity", "c": "-Infinity"}', 'JSON of what is no number is valid')
FROM crabtel.metric_samples WHERE workspace_id = 'odd';

INSERT INTO crabtel.leases (id) VALUES (E'a"b\\c\nd,e}f{\\n\r');
INSERT INTO crabtel.lease_samples (lease_id, load1) SELECT id, 0.42 FROM crabtel.leases;
SELECT matches(scrape(crabtel.prometheus(), 'own'), '^[1-9]\d*/0$', 'all of our own output is read');
SELECT results_eq(
	$$SELECT labels ->> 'lease', value FROM crabtel.metric_samples WHERE workspace_id = 'own' AND name = 'crabtel_lease_load1'$$,
	'SELECT id, 0.42::float8 FROM crabtel.leases', 'a label survives output and scrape exactly');

SELECT * FROM finish();
ROLLBACK;
