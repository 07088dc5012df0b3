-- What is kept of a span, whichever way it comes.
\ir setup.psql
\ir history.psql
\ir otlp.psql

CREATE TABLE encodings (encoding) AS VALUES ('json'), ('protobuf');

-- Sanitizing

INSERT INTO crabtel.span_attribute_keys SELECT 'k' || n FROM generate_series(100, 199) AS n;
CREATE TABLE texts (id int GENERATED ALWAYS AS IDENTITY, given text, kept text);
INSERT INTO texts (given, kept) VALUES
	('https://host:8443/a/b', 'https://host:8443/a/b'),
	('https://me:pw@host/a?sig=1#frag', 'https://host/a'),
	('https://me@host#frag', 'https://host'),
	('https://me:p@w@[::1]:80/a', 'https://[::1]:80/a'),
	('oci://registry:5000/image@sha256:ab', 'oci://registry:5000/image@sha256:ab'),
	('https://[::1]/a?mail=me@home', 'https://[::1]/a'),
	('https://host?mail=me@home&sig=1', 'https://'),
	('https://me:p/w@host/a?mail=me@home', 'https://'),
	('https://me:p@w/w@host', 'https://'),
	('https://me:p?w@host', 'https://'),
	('https://me:12#w@host', 'https://'),
	('from s3://me:pw@a?x to ftp://me:pw@b/c now?', 'from s3://a to ftp://b/c now?'),
	('https://proxy/https://me:pw@host/a', 'https://proxy/https://host/a'),
	('https://me:' || repeat('p', 5000) || '@host', 'https://'),
	('https://host/a?' || repeat('q', 9000), 'https://host/a'),
	('run API_TOKEN=s3cret', 'run API_TOKEN=***'),
	(repeat('é', 200), repeat('é', 127));

SELECT '{
	"sandbox.template": "python", "sandbox.boot_mode": "cold", "sandbox.boot_ms": 179, "sandbox.from_snapshot": "s1",
	"sandbox.cpu": 2, "sandbox.memory_mb": 256, "pandastack.request_id": "r1", "pandastack.workspace": "acme"
}' AS pandastack \gset

CREATE TABLE cases AS
SELECT id, given AS name, jsonb_build_object('url.full', given) AS given,
	kept AS kept_name, jsonb_build_object('url.full', kept) AS kept
FROM texts
UNION ALL VALUES
	(100, 'scalars', jsonb '{"pool": "", "boot_ms": -9223372036854775808, "fork_time_ms": 0.1, "from_snapshot": false}',
		'scalars', jsonb '{"pool": "", "boot_ms": -9223372036854775808, "fork_time_ms": 0.1, "from_snapshot": false}'),
	(103, 'PandaStack', :'pandastack', 'PandaStack', :'pandastack'),
	(101, 'unlisted', jsonb_build_object('db.statement', 'x', 'POOL', 'x', 'node', '["x"]'::jsonb, repeat('k', 300), 1), 'unlisted', '{}'),
	(102, 'many', (SELECT jsonb_object_agg('k' || n, n) FROM generate_series(100, 199) AS n),
		'many', (SELECT jsonb_object_agg('k' || n, n) FROM generate_series(100, 163) AS n));

SELECT is(send(request(encoding, array_agg(span(id, given, jsonb_build_object('name', name))), 'a://me:pw@b'), encoding),
	count(*) || '/0', encoding || ' is taken')
FROM cases, encodings GROUP BY encoding;
INSERT INTO crabtel.spans (workspace_id, trace_id, span_id, name, service, attributes)
SELECT 'insert', repeat('AB', 16), upper(lpad(to_hex(id), 16, '0')), name, 'a://me:pw@b', given FROM cases;

SELECT bag_eq(
	format('SELECT trace_id, span_id, name, service, attributes FROM crabtel.spans WHERE workspace_id = %L', way),
	$$SELECT repeat('ab', 16), lpad(to_hex(id), 16, '0'), kept_name, 'a://b' AS service, kept FROM cases$$,
	'only what is harmless stays, by ' || way)
FROM unnest('{json,protobuf,insert}'::text[]) AS way;

SET ROLE test_writer;
COPY crabtel.spans (workspace_id, trace_id, span_id, parent_span_id, name, attributes) FROM STDIN;
a	000000000000000000000000000000c0	0000000000000001	0000000000000000	GET a://me:pw@b	{"sandbox_id": "s", "git.commit": "c", "pool": 1e100000}
\.
SELECT results_eq('SELECT parent_span_id, name, sandbox_id, attributes FROM crabtel.spans',
	$$VALUES (NULL::text COLLATE "C", 'GET a://b', 's' COLLATE "C", jsonb '{"sandbox_id": "s"}')$$,
	'and by COPY; a writer sees its own workspace alone');
SELECT is_empty($$SELECT FROM crabtel.trace(repeat('ab', 16))$$, 'also in trace()');
SELECT throws_ok(statement, '42501', NULL, 'a writer cannot ' || statement)
FROM unnest(ARRAY[
	$$INSERT INTO crabtel.span_attribute_keys VALUES ('git.commit')$$, $$SELECT send('{}', 'json')$$,
	$$INSERT INTO crabtel.spans (workspace_id) VALUES ('json')$$, $$SELECT crabtel.slowest_traces('json')$$, 'DELETE FROM crabtel.spans'
]) AS statement;

SET ROLE test_admin;
INSERT INTO crabtel.span_attribute_keys VALUES ('git.commit'), ('pool');
SELECT send(request('protobuf', ARRAY[span(1, '{"git.commit": "c"}')]), 'keys') \gset
DELETE FROM crabtel.span_attribute_keys WHERE key = 'git.commit';
SELECT send(request('protobuf', ARRAY[span(2, '{"git.commit": "c"}')]), 'keys') \gset
SELECT is(array_agg(attributes ORDER BY span_id), ARRAY[jsonb '{"git.commit": "c"}', '{}'], 'a key counts while an admin has it listed')
FROM crabtel.spans WHERE workspace_id = 'keys';
SELECT throws_like($$DELETE FROM crabtel.span_attribute_keys WHERE key = 'pool'$$, 'a built-in key%', 'a built-in key stays');
RESET ROLE;

SELECT throws_like(format('INSERT INTO crabtel.spans (trace_id, span_id, name, attributes) VALUES (%s)', given), complaint, complaint)
FROM (VALUES
	($$repeat('0', 32), repeat('1', 16), 'x', NULL$$, '%"trace_id" is all zeros%'),
	($$repeat('1', 32), repeat('0', 16), 'x', NULL$$, '%"span_id" is all zeros%'),
	($$repeat('g', 32), repeat('1', 16), 'x', NULL$$, '%"trace_id" is not 32 hex%'),
	($$repeat('1', 32), repeat('1', 16), 'x', '"a"'$$, '%"attributes" is not an object%')
) AS refused (given, complaint);

-- Large batches are stored in another way, until one holds a span that is known.
SET ROLE test_writer;
INSERT INTO crabtel.spans (workspace_id, trace_id, span_id, name)
SELECT 'a', repeat('cd', 16), lpad(n::text, 16, '0'), 'first' FROM generate_series(1500, 1600) AS n;
INSERT INTO crabtel.spans (workspace_id, trace_id, span_id, name)
SELECT 'a', repeat('cd', 16), lpad(n::text, 16, '0'), 'second' FROM generate_series(1, 2500) AS n;
SELECT bag_eq($$SELECT name, count(*) FROM crabtel.trace(repeat('cd', 16)) GROUP BY name$$, $$VALUES ('first', 101), ('second', 2399)$$,
	'of a batch that is partly known, the rest is stored');
RESET ROLE;

-- The two encodings

CREATE TABLE batch AS SELECT ARRAY[
	span(1, '{"sandbox.id": "s"}', '{"kind": 2, "status": {"code": 2, "message": "private"}, "parentSpanId": "00000000000000FF"}'),
	span(0),
	span(2, NULL, jsonb_build_object('traceId', repeat('0', 32))),
	span(3, NULL, '{"spanId": "0102"}'),
	span(4, NULL, '{"startTimeUnixNano": null}'),
	span(5, NULL, '{"endTimeUnixNano": "1", "name": "", "kind": 99, "parentSpanId": ""}'),
	span(1, NULL, '{"name": "again"}')
] AS spans;
SELECT is(send(request(encoding, spans), 'mixed ' || encoding), '3/4', encoding || ': a bad span costs only itself')
FROM batch, encodings, generate_series(1, 2) AS sending;
SELECT bag_eq(
	format($$SELECT right(span_id, 1), ts, parent_span_id, name, duration_ms, service, kind, status, sandbox_id
		FROM crabtel.spans WHERE workspace_id = %L$$, 'mixed ' || encoding),
	$$VALUES ('1', hours_ago(0), '00000000000000ff', 'step', 1.5::float8, 'forkd', 'server', 'error', 's'),
		('5', hours_ago(0), NULL, 'unknown', NULL, 'forkd', NULL, NULL, NULL)$$,
	encoding || ': each field has its column, and what is sent again changes nothing')
FROM encodings;
SELECT set_eq($$SELECT line, reason FROM crabtel.rejects WHERE workspace_id LIKE 'mixed %'$$,
	$$VALUES (2, '"span_id" is all zeros'), (3, '"trace_id" is all zeros'), (4, '"span_id" is not 16 hexadecimal digits'),
		(5, 'its start time is missing')$$, 'a reject names the span and the reason');

SELECT send(request('json', ARRAY[span(1, NULL, '{"kind": 2.0, "status": {"code": "STATUS_CODE_OK"}}')]), 'enums') \gset
SELECT is(kind || ' ' || status, 'server ok', 'JSON may spell a code as any number, or by name') FROM crabtel.spans WHERE workspace_id = 'enums';

SELECT is(send(substr(body, 1, length(body) - 9), 'cut'), '0/1', 'protobuf that is cut off is rejected whole')
FROM request('protobuf', ARRAY[span(1), span(2)]) AS body;
SELECT is(send(field(1, field(2, field(2, packed_span(span(1)) || field(5, '\x6100ff62')))), 'bytes'), '1/0', 'a name may be any bytes');
SELECT is(name, 'a??b', 'and is made text') FROM crabtel.spans WHERE workspace_id = 'bytes';

-- The smallest span there is, and the smallest attribute.
SELECT packed_span(span(1) - '{name,endTimeUnixNano}'::text[]) AS tiny, field(1, 'k') || field(2, '\x1801') AS pair \gset
CREATE FUNCTION times(part bytea, count int) RETURNS bytea LANGUAGE sql RETURN decode(repeat(encode(part, 'hex'), count), 'hex');

SELECT is(send(body, 'shapes'), outcome, shape)
FROM (VALUES
	('2,000 resources with 20 attributes each',
		times(field(1, field(1, times(field(1, :'pair'), 20)) || field(2, field(2, :'tiny'))), 2000), '2000/0'),
	('20,000 scopes', field(1, times(field(2, field(1, field(1, 's')) || field(2, :'tiny')), 20000)), '20000/0'),
	('a span with 3,000 attributes', field(1, field(2, field(2, :'tiny' || times(field(9, :'pair'), 3000)))), '1/0'),
	('a span of 100,000 empty parts is not unpacked', field(1, field(2, field(2, :'tiny' || times('\x4a00', 100000)))), '0/1'),
	('nor is such a resource', field(1, times('\x1200', 100000)), '0/1'),
	('an empty request', '', '0/0'),
	('JSON after blank lines', E'\n\r\n\t' || request('json', ARRAY[span(1)]), '1/0')
) AS shapes (shape, body, outcome);

-- The first lengths pass through all of JSON's blanks and brackets.
SELECT is(array_agg(DISTINCT send(body, 'lengths')), '{1/0}', 'protobuf of no length is taken for JSON')
FROM generate_series(0, 125) AS padding,
	field(1, field(1, field(1, times(' ', padding)) || field(2, ''))) AS attribute,
	field(2, field(2, :'tiny')) AS scope,
	unnest(ARRAY[field(1, attribute || scope), field(1, attribute) || field(1, scope)]) AS body;

SELECT * FROM finish();
ROLLBACK;
