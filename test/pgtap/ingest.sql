\ir setup.psql
SET client_min_messages = warning;

CREATE FUNCTION audit_line(detail text, unix text DEFAULT '1778139738') RETURNS text LANGUAGE sql
RETURN format('{"sandbox_id":"s","op":"exec","detail":"%s","unix":%s,"ok":true}', detail, unix);

-- What one call stores, as "details / lines that were rejected".
CREATE FUNCTION outcome(body bytea) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	workspace CONSTANT text := gen_random_uuid();
BEGIN
	PERFORM crabtel.ingest('forkd_audit', body, workspace);
	RETURN concat_ws(' / ',
		(SELECT string_agg(detail, ' ' ORDER BY stored_at) FROM crabtel.audit_log WHERE workspace_id = workspace),
		(SELECT string_agg(line::text, ' ' ORDER BY line) FROM crabtel.rejects WHERE workspace_id = workspace));
END
$$;
CREATE FUNCTION outcome(body text) RETURNS text LANGUAGE sql RETURN outcome(convert_to(body, 'UTF8'));

CREATE FUNCTION utf16(ascii_text text, pattern text) RETURNS bytea LANGUAGE sql
RETURN decode(regexp_replace(encode(convert_to(ascii_text, 'UTF8'), 'hex'), '..', pattern, 'g'), 'hex');

SELECT audit_line('a') AS a, audit_line('b') AS b \gset

SELECT is(outcome(body), 'a b', 'reads a file ' || behaviour)
FROM (VALUES
	('without a last newline', :'a' || E'\n' || :'b'),
	('with CRLF and blank lines', E'\r\n' || :'a' || E'\r\n \r\n\r\n' || :'b' || E'\r\n'),
	('with a byte-order mark', U&'\FEFF' || :'a' || E'\n' || :'b'),
	('pretty-printed', jsonb_pretty(:'a') || E'\n' || jsonb_pretty(:'b')),
	('as one array', format('[%s, %s]', :'a'::text, :'b'::text)),
	('as a pretty-printed array', jsonb_pretty(jsonb_build_array(:'a'::jsonb, :'b'::jsonb))),
	('mixed with logging', concat_ws(E'\n', 'time=2026-05-07T07:42:18Z level=INFO msg=up', :'a',
		'I0507 07:42:18.000 1 main.go:1] up', '{"level":"info","msg":"up","op":"x"}', '[INFO] up', :'b')),
	('with a prefix on each line', concat_ws(E'\n', 'May  7 07:42:18 box forkd[1]: ' || :'a', '2026-05-07T07:42:18Z ' || :'b')),
	('from CRI, in pieces', concat_ws(E'\n', '2026-05-07T07:42:18Z stderr P ' || left(:'a', 30),
		'2026-05-07T07:42:18Z stdout F noise', '2026-05-07T07:42:18Z stderr F ' || substr(:'a', 31),
		'2026-05-07T07:42:18Z stderr F ' || :'b')),
	('from CRI, two to a line', '2026-05-07T07:42:18Z stderr F ' || :'a' || :'b'),
	('from Docker, in pieces', concat_ws(E'\n', json_build_object('log', left(:'a', 30), 'stream', 'stderr'),
		json_build_object('log', substr(:'a', 31) || E'\n', 'stream', 'stderr'),
		json_build_object('log', E'noise\n'), json_build_object('stream', 'stderr', 'log', :'b' || E'\n')))
) AS cases (behaviour, body);

SELECT is(outcome(body), 'a b', 'reads a file in ' || encoding)
FROM (VALUES
	('UTF-16LE', '\xfffe' || utf16(:'a' || E'\r\n' || :'b', '\&00')),
	('UTF-16BE', '\xfeff' || utf16(:'a' || E'\n' || :'b', '00\&')),
	('UTF-16 without a mark', utf16(:'a' || E'\n' || :'b', '\&00'))
) AS cases (encoding, body);

SELECT is(outcome(convert_to(:'a' || E'\n', 'UTF8') || bad || convert_to(E'\n' || :'b', 'UTF8')), 'a b / 2',
	behaviour || ' costs only its own line')
FROM (VALUES
	('a line cut inside a string', left(:'a', 20)::bytea),
	('a line cut after a colon', '{"op":'),
	('a lone brace', '{'),
	('a trailing comma', '{"op":"x","unix":1,}'),
	('a byte that is not UTF-8', '{"op":"\377","unix":1}'),
	('a raw NUL', '{"op":"\000","unix":1}'),
	('deep nesting', ('{"x":' || repeat('[', 100000) || repeat(']', 100000) || '}')::bytea),
	('a 20 MB line', audit_line(repeat('x', 20000000))::bytea),
	('50 MB of NULs', decode(repeat('00', 50000000), 'hex')),
	('a number for an object', '42')
) AS cases (behaviour, bad);

SELECT is(outcome(:'a' || E'\n' || :'a'), 'a a', 'identical lines are separate events');
SELECT is(outcome(audit_line('x\u0000y\ud800z\ud83e\udd80')), U&'x\FFFDy\FFFDz\+01F980', 'escapes that text cannot hold are cleaned');
SELECT is(outcome('2026-05-07T07:42:18Z exec "echo ' || :'a' || '"'), '', 'an audit line quoted in a log line is not one');

SELECT count(crabtel.ingest('forkd_audit', audit_line('t', spelling), 'times'))
FROM unnest(ARRAY[
	'1778139738', '"1778139738"', '1.778139738e9', '1778139738000', '1778139738000000', '1778139738000000000',
	'"2026-05-07T07:42:18Z"', '"2026-05-07 07:42:18"', '"2026-05-07 09:42:18 +0200 CEST"'
]) AS spelling \gset
SELECT results_eq($$SELECT ts, count(*) FROM crabtel.audit_log WHERE workspace_id = 'times' GROUP BY ts$$,
	$$VALUES (timestamptz '2026-05-07 07:42:18Z', 9::bigint)$$, 'times are read in many spellings');

SELECT count(crabtel.ingest('forkd_audit', format('{"op":"x","unix":1,"bytes":%s}', spelling), 'numbers'))
FROM unnest(ARRAY['9007199254740993.0', '9.007199254740993e15', '1.00000000000000001', '1e-400', '1e400']) AS spelling \gset
SELECT results_eq($$SELECT bytes, count(*) FROM crabtel.audit_log WHERE workspace_id = 'numbers' GROUP BY bytes$$,
	'VALUES (9007199254740993, 2::bigint)', 'a whole number is never rounded');

SELECT crabtel.ingest('forkd_audit', '{"bytes":NaN}\012{"bytes":-Infinity}\012{"op":"x", }\012{"op":"\225\\ "}'::bytea, 'causes') \gset
SELECT matches(reason, (ARRAY['NaN', 'Infinity', 'comma', 'code page'])[line], 'invalid JSON has its cause named: ' || reason)
FROM crabtel.rejects WHERE workspace_id = 'causes';

SELECT crabtel.ingest('forkd_audit', '{"op":"x","unix":"s3cr3t"}
{"op":"x","s3cr3t":s3cr3t}
{"op":"x","unix":1,"env":{"A":"s3cr3t"},"content":"s3cr3t"}
s3cr3t') \gset
SELECT is_empty($$SELECT FROM crabtel.rejects WHERE rejects::text LIKE '%s3cr3t%'
	UNION ALL SELECT FROM crabtel.audit_log WHERE audit_log::text LIKE '%s3cr3t%'$$,
	'neither unknown keys nor rejected values are kept');

SELECT is(rejected, 5000::bigint, 'every reject is counted') FROM crabtel.ingest('forkd_audit', repeat(E'x\n', 5000));
SELECT is(count(*), 1000::bigint, 'but a bounded number is kept') FROM crabtel.rejects WHERE workspace_id = 'default';

CREATE UNIQUE INDEX ON crabtel_private.audit_log (detail) WHERE detail LIKE 'once%';
SELECT is(outcome(concat_ws(E'\n', :'a', audit_line('once'), audit_line('once'), :'b')), 'a once b / 3',
	'an error in the store costs only the record that caused it');

SELECT crabtel.grant_workspace('b', 'test_writer') \gset
SET ROLE test_writer;
SELECT results_eq(
	$$SELECT * FROM crabtel.ingest('forkd_audit', '{"op":"x","unix":1}
		{"op":"x","unix":1,"workspace_id":"b"}
		{"op":"x","unix":1,"workspace_id":"other"}', 'a')$$,
	'VALUES (2::bigint, 1::bigint)', 'a record''s workspace counts only where the caller may write');
SELECT is(current_user, 'test_writer', 'the caller is themselves again');
SELECT set_eq($$SELECT workspace_id FROM crabtel.audit_log WHERE action = 'x'$$, ARRAY['a', 'b'], 'and sees both');
SELECT throws_ok(statement, '42501', NULL, 'a writer cannot: ' || statement)
FROM unnest(ARRAY[
	$$SELECT crabtel.ingest('forkd_audit', '', 'other')$$,
	$$SELECT crabtel.ingest_file('forkd_audit', '/log', 'a')$$,
	$$INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES ('s', 'gempba', 'tcp://127.0.0.1:1', 'a')$$,
	$$INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES ('s', 'forkd_audit', '/log', 'a')$$,
	$$INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES ('s', 'prometheus', 'http://127.0.0.1:1', 'a')$$,
	$$UPDATE crabtel.sources SET location = 'http://127.0.0.1:1'$$,
	$$INSERT INTO crabtel.alertmanagers (url) VALUES ('http://127.0.0.1:1')$$,
	$$INSERT INTO crabtel.warehouse (url) VALUES ('http://127.0.0.1:1')$$,
	$$SELECT crabtel.send_control('s', 'pause')$$
]) AS statement;

RESET ROLE;
SELECT * FROM finish();
ROLLBACK;
