-- CSV and TSV, as people and programs save them.
\ir setup.psql
SET client_min_messages = warning;

-- What one call stores, as "values / line: reason".
CREATE FUNCTION outcome(body bytea, store text DEFAULT 'sandbox_events', shown text DEFAULT 'message', kind text DEFAULT NULL)
RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	workspace CONSTANT text := gen_random_uuid();
	stored text;
BEGIN
	PERFORM crabtel.ingest(coalesce(kind, store), body, workspace);
	EXECUTE format($q$SELECT string_agg(coalesce((%s)::text, '-'), ' ' ORDER BY ts) FROM crabtel.%I WHERE workspace_id = $1$q$,
		shown, store) INTO stored USING workspace;
	RETURN concat_ws(' / ', stored,
		(SELECT string_agg(line || ': ' || reason, ' / ' ORDER BY line) FROM crabtel.rejects WHERE workspace_id = workspace));
END
$$;

-- @1 to @9 stand for times.
CREATE FUNCTION saved(body text, encoding name DEFAULT 'UTF8') RETURNS bytea LANGUAGE sql
RETURN convert_to(regexp_replace(body, '@(\d)', to_char(now() - interval '1 day', 'YYYY-MM-DD') || ' 07:00:0\1', 'g'), encoding);

SELECT is(outcome(saved(body)), 'a b', 'reads a table ' || behaviour)
FROM (VALUES
	('with commas', E'ts,sandbox_id,type,message\n@1,s,t,a\n@2,s,t,b\n'),
	('with semicolons and CRLF', E'ts;sandbox_id;type;message\r\n@1;s;t;a\r\n@2;s;t;b\r\n'),
	('with tabs, and no last newline', E'ts\tsandbox_id\ttype\tmessage\n@1\ts\tt\ta\n@2\ts\tt\tb'),
	('with pipes and CR', E'ts|sandbox_id|type|message\r@1|s|t|a\r@2|s|t|b\r'),
	('with CR CR LF', E'ts,sandbox_id,type,message\r\r\n@1,s,t,a\r\r\n@2,s,t,"b"\r\r\n'),
	('with a separator of its own', E'sep=~\nts~sandbox_id~type~message\n@1~s~t~a\n@2~s~t~b\n'),
	('with names in another case and order', E'Message, Sandbox ID, TYPE, Time\na, s, t, @1\n"b" , s, t, @2\n'),
	('with unknown and nameless columns', E',ts,"a\nnote",sandboxId,type,message\n0,@1,x,s,t,a\n1,@2,y,s,t,b\n'),
	('with a title', E'Events, by type, 2026\nTime,Type\n,,,\n\nts,sandbox_id,type,message\n@1,s,t,a\n@2,s,t,b\n'),
	('with blank rows and comments', E'ts,sandbox_id,type,message\n\n@1,s,t,a\n,,,\n# a note\n@2,s,t,b\n\x1a'),
	('with trailing separators', E'ts,sandbox_id,type,message\n@1,s,t,a,\n@2,s,t,b,\n'),
	('with cells that look like a header', E'ts,sandbox_id,type,message,note\n@1,s,t,a,;ts;type;sandbox_id;,\n@2,s,t,b,,\n'),
	('in a Markdown fence', E'```csv\nts,sandbox_id,type,message\n@1,s,t,a\n@2,s,t,b\n```\n'),
	('with separators that trail only in its header', E'ts,sandbox_id,type,message,,\n@1,s,t,a\n@2,s,t,b\n'),
	('joined to another', E'\uFEFFts,sandbox_id,type,message\n@1,s,t,a\n\uFEFF"message";"type";"ts";"sandbox_id"\nb;t;@2;s\n'),
	('before JSON', E'ts,sandbox_id,type,message\n@1,s,t,a\n{"ts":"@2","sandbox_id":"s","type":"t","message":"b"}\n'),
	('after JSON', E'{"ts":"@1","sandbox_id":"s","type":"t","message":"a"}\n,ts,sandbox_id,type,message\n0,@2,s,t,b\n'),
	('with ClickHouse''s types', E'"ts","sandbox_id","type","message"\n"DateTime64(3)","String","LowCardinality(String)","String"\n"@1","s","t","a"\n"@2","s","t","b"\n'),
	('as psql shows it', E' ts | sandbox_id | type | message \n----+---+---+---\n @1 | s   | t | a\n @2 | s   | t | b\n(2 rows)\n')
) AS cases (behaviour, body);

SELECT is(outcome(saved(replace(E'ts,sandbox_id,type,message', ',', separator) || ending
	|| replace('@1,s,t,', ',', separator) || cell || ending)), expected, behaviour)
FROM (VALUES
	('quotes hold separators, newlines and quotes', ',', E'\n', E'"a,\n""b"""', E'a,\n"b"'),
	('a quote within a cell is text', ',', E'\n', '5" disk', '5" disk'),
	('CSV has no escapes', ',', E'\n', 'a\nb', 'a\nb'),
	('\N is no value', ',', E'\n', '\N', '-'),
	('unless it is quoted', ',', E'\n', '"\N"', '\N'),
	('a database''s TSV has escapes', E'\t', E'\n', 'a\tb\\c\''d\n', E'a\tb\\c''d\n'),
	('and no quoting', E'\t', E'\n', '"a"', '"a"'),
	('a spreadsheet''s TSV has no escapes', E'\t', E'\r\n', 'a\tb', 'a\tb'),
	('and has quoting', E'\t', E'\r\n', '"a,b"', 'a,b'),
	('a Windows path is not escaped', E'\t', E'\n', 'C:\temp\new', 'C:\temp\new'),
	('nor is a pattern', E'\t', E'\n', '\d+\n', '\d+\n')
) AS cases (behaviour, separator, ending, cell, expected);

SELECT is(outcome(saved(E'ts;sandbox_id;type;message\n@1;s;t;Größe – 5 €\n', 'WIN1252')), 'Größe – 5 €', 'Windows-1252 is read');
SELECT matches(outcome(saved(E'ts;sandbox_id;type;message\n@1;s;t;привет\n', 'WIN1251')), '^2: .*code page',
	'another code page is not taken for it');
SELECT is(outcome(saved(body), shown => $$metadata ->> 'k'$$), E'a\nb', 'metadata is JSON ' || behaviour)
FROM (VALUES
	('in quotes', E'ts,sandbox_id,type,payload\n@1,s,t,"{""k"": ""a\\nb""}"\n'),
	('with escapes', E'metadata\tts\tsandbox_id\ttype\n{"k":"a\\\\nb"}\t@1\ts\tt\n'),
	('as it stands', E'ts\tsandbox_id\ttype\tmetadata\n@1\ts\tt\t{"k":"a\\nb"}\n')
) AS cases (behaviour, body);

SELECT matches(
	outcome(saved(replace('ts,sandbox_id,cpu_pct,mem_bytes', ',', separator) || E'\n'
		|| (SELECT string_agg(format('@%s%2$ss%2$s%3$s', n, separator, cells), E'\n') FROM unnest(lines) WITH ORDINALITY AS line (cells, n))),
		'sandbox_metrics', $$concat(cpu_pct, '|', mem_bytes)$$),
	expected, 'numbers: ' || array_to_string(lines, ' and '))
FROM (VALUES
	(';', ARRAY['12,5;1.234.567'], '^12.5\|1234567$'),
	(';', ARRAY['1,125;1.024', '0,5;1 024'], '^1.125\|1024 0.5\|1024$'),
	(';', ARRAY['1.234,5;1''024'], '^1234.5\|1024$'),
	(';', ARRAY['1.125;', '2.5;\N'], '^1.125\| 2.5\|$'),
	(',', ARRAY['1.125,"1,024"', '2.5,"12,34,567"'], '^1.125\|1024 2.5\|1234567$'),
	(',', ARRAY['1.125,1'], '^1.125\|1$'),
	(',', ARRAY['1,"1,024"'], '^2: "mem_bytes" is ambiguous: its comma'),
	(';', ARRAY['1.125;1'], '^2: "cpu_pct" is ambiguous: its point'),
	(';', ARRAY['1,125;1', '0,5;1', '0.5;1'], '^0.5\|1 0.5\|1 / 2: "cpu_pct" is ambiguous'),
	(',', ARRAY['1.125,1', '"0,5",1'], '^0.5\|1 / 2: "cpu_pct" is ambiguous'),
	(',', ARRAY['12,5,', '1,2'], '^1\|2 / 2: the header has 4 cells, and the row has 5')
) AS cases (separator, lines, expected);

SELECT matches(outcome(saved(E'A title\nts,sandbox_id,type,message\n@1,s,t,"a\n"\n') || saved(bad) || saved(E'\n@3,s,t,"b"\n')),
	E'^a\n b / 5: [^/]*' || reason || '[^/]*$', behaviour || ' costs only its own line')
FROM (VALUES
	('an open quote', '@2,s,t,"x', 'quote is not closed'),
	('a quote that is not doubled', '@2,s,t,"x"y"', 'not doubled'),
	('a short row', '@2,s,t', 'cut off'),
	('a long row', '@2,s,t,x,y', 'put quotes'),
	('a row of totals', 'Total,,,2', '"ts"'),
	('an error in place of a time', '#REF!,s,t,x', '"ts"'),
	('a rounded time', '1.77814E+12,s,t,x', 'lost digits'),
	('a row that has names for cells', 'x,1,type,message', '"ts"'),
	('a 3 MB row', '@2,s,t,' || repeat('x', 3000000), 'too long')
) AS cases (behaviour, bad, reason);

SELECT matches(outcome(saved(body)), expected, behaviour)
FROM (VALUES
	('no header: the columns are named', E'@1,s,t\n', '^1: .*header; the columns are ts \(required\), workspace_id, sandbox_id'),
	('a header of unknown names: likewise', E'when,box,what\n@1,s,t\n', '^1: .*the columns are ts'),
	('a missing column is named', E'when,sandbox_id,type\n@1,s,t\n', '^1: the header lacks "ts"; the columns are .* / 2: the header above'),
	('so is a double one', E'ts,sandbox_id,type,Type\n@1,s,t,u\n', '^1: the header has "type" twice'),
	('a refused header ends the table before it', E'ts,sandbox_id,type\n@1,s,t\nts,type,code\n@2,t,c\n', '^- / 3: .*lacks "sandbox_id".* / 4: '),
	('a row above the header is no title', E'@1,s,t\nts,sandbox_id,type\n@2,s,t\n', '^- / 1: not a JSON object'),
	('a header alone is no error', E'ts,sandbox_id,type\n', '^$')
) AS cases (behaviour, body, expected);

SELECT is(outcome(saved(E'ts,sandbox_id,type\n@1, s , t \n'), shown => 'sandbox_id || type'), 'st', 'stray spaces make no other id or type');
SELECT is(outcome(saved(E'unix,op,detail,ok\n@1,exec,exit=3,TRUE\n'), 'audit_log', '(action, exit_code, ok)', 'forkd_audit'),
	'(exec,3,t)', 'forkd_audit takes a table with its own keys');
SELECT matches(outcome(saved(E'{"op":"x","unix":"@1"}\nunix,op\n@2,forged\n'), 'audit_log', 'action', 'forkd_audit'),
	'^x / 2: ', 'but not from the middle of a log');
SELECT is(outcome(saved(E'time,sandbox_id,type\n@1,s,t\n'), shown => 'type', kind => 'pandastack_events'), 't',
	'pandastack_events takes a table');
SELECT results_eq(
	$$SELECT * FROM crabtel.ingest('http_requests', saved(E'ts,status,route\n' || repeat(E'@1,200,"/' || repeat(E'a\n', 100) || E'"\n', 12000)))$$,
	'VALUES (12000::bigint, 0::bigint)', 'a table goes on from one batch to the next');

SET ROLE test_writer;
SELECT results_eq($$SELECT * FROM crabtel.ingest('audit_log', saved(E'ts,action,workspace_id\n@1,x,\n@1,x,a\n@1,x,b\n'), 'a')$$,
	'VALUES (2::bigint, 1::bigint)', 'a row''s workspace counts only where the caller may write');
RESET ROLE;

-- Random rows of every store give the same in a random dialect as in JSON lines.
SELECT setseed(0.17) \gset
CREATE FUNCTION any_of(VARIADIC choices text[]) RETURNS text LANGUAGE sql VOLATILE
RETURN choices[1 + floor(random() * cardinality(choices))];

CREATE FUNCTION random_value(name text, type regtype, n integer) RETURNS text LANGUAGE sql VOLATILE
RETURN CASE
	WHEN name = 'ts' THEN to_json(date_trunc('second', now()) - n * interval '1.001 s') #>> '{}'
	WHEN name IN ('sandbox_id', 'type', 'action', 'template', 'route') THEN any_of('a', 'b,c', 'd;"e"', 'é|')
	WHEN name = 'cpu_pct' THEN (floor(random() * 1000) / 10)::text
	WHEN random() < 0.2 THEN NULL
	WHEN type = 'jsonb'::regtype THEN jsonb_build_object('k', any_of(E'\n', '\', '"', ','), 'n', n)::text
	WHEN type = 'boolean'::regtype THEN any_of('true', 'false')
	WHEN type = 'text'::regtype THEN concat('x', any_of(',', ';', E'\t', '|', '"', ' '), any_of(E'\n', E'\r\n', '\', '\N', '€', 'ts'), any_of('""', 'n', ''''))
	WHEN type IN ('real', 'double precision') THEN (floor(random() * 1e6) / 100)::text
	ELSE floor(random() * 600)::text
END;

CREATE FUNCTION written(value text, is_real boolean, separator text, style text) RETURNS text LANGUAGE sql
RETURN CASE
	WHEN value IS NULL THEN CASE WHEN style = 'escaped' THEN '\N' ELSE '' END
	WHEN style = 'escaped' THEN replace(replace(replace(replace(value, '\', '\\'), E'\t', '\t'), E'\n', '\n'), E'\r', '\r')
	WHEN is_real AND separator = ';' THEN replace(value, '.', ',')
	WHEN style = 'all quoted' OR value ~ ('["\r\n' || separator || ']') THEN '"' || replace(value, '"', '""') || '"'
	ELSE value
END;

CREATE FUNCTION differences(store text, round integer) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
	style CONSTANT text := any_of('quoted', 'all quoted', 'escaped');
	separator CONSTANT text := CASE WHEN style = 'escaped' THEN E'\t' ELSE any_of(',', ';', '|', E'\t') END;
	ending CONSTANT text := CASE WHEN style = 'escaped' THEN E'\n' WHEN separator = E'\t' THEN E'\r\n' ELSE any_of(E'\n', E'\r\n', E'\r') END;
	as_json text;
	as_table text;
	wrong bigint;
BEGIN
	WITH columns AS MATERIALIZED (
		SELECT attname::text AS name, atttypid::regtype AS type, random() AS place
		FROM pg_attribute
		WHERE attrelid = ('crabtel.' || store)::regclass AND attnum > 0 AND attname NOT IN ('workspace_id', 'stored_at')
	), cells AS MATERIALIZED (
		SELECT n, name, place, n > 0 AND type IN ('real', 'double precision') AS is_real,
			CASE WHEN n = 0 THEN any_of(name, upper(name), initcap(replace(name, '_', ' '))) ELSE random_value(name, type, n) END AS value
		FROM generate_series(0, 20) AS n, columns
	), lines AS (
		SELECT n, jsonb_object_agg(name, value)::text AS object,
			string_agg(written(value, is_real, separator, style), separator ORDER BY place) AS line
		FROM cells
		GROUP BY n
	)
	SELECT string_agg(object, E'\n' ORDER BY n) FILTER (WHERE n > 0), string_agg(line, ending ORDER BY n)
	INTO as_json, as_table
	FROM lines;

	PERFORM crabtel.ingest(store, as_json, 'json' || round);
	PERFORM crabtel.ingest(store, convert_to(any_of('', 'A title' || ending) || as_table, any_of('UTF8', 'WIN1252')), 'table' || round);
	EXECUTE format($q$
		SELECT 20 - count(*) FROM (
			SELECT to_jsonb(stored) - '{workspace_id,stored_at}'::text[] FROM crabtel.%1$I AS stored WHERE workspace_id = 'json' || $1
			INTERSECT ALL
			SELECT to_jsonb(stored) - '{workspace_id,stored_at}'::text[] FROM crabtel.%1$I AS stored WHERE workspace_id = 'table' || $1
		) AS same$q$, store) INTO wrong USING round;
	RETURN wrong;
END
$$;

SELECT is(sum(differences(store, round)), 0::numeric, store || ' gets the same rows from tables as from JSON lines')
FROM unnest(ARRAY['audit_log', 'boot_events', 'http_requests', 'sandbox_events', 'sandbox_metrics']) AS store,
	generate_series(1, 25) AS round
GROUP BY store;

SELECT * FROM finish();
ROLLBACK;
