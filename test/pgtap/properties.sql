-- Random input, from a fixed seed.  A test that fails lists the inputs that broke it.
\ir setup.psql
SET client_min_messages = warning;
SET TimeZone = 'UTC';
SELECT setseed(0.5) \gset

CREATE FUNCTION below(bound int) RETURNS int LANGUAGE sql RETURN floor(random() * bound);

CREATE FUNCTION one_of(VARIADIC choices text[]) RETURNS text LANGUAGE sql
RETURN choices[1 + below(cardinality(choices))];

CREATE FUNCTION some_of(how_many int, VARIADIC choices text[]) RETURNS text LANGUAGE sql
RETURN (SELECT string_agg(one_of(VARIADIC choices), '') FROM generate_series(1, how_many));

-- Replace a few bytes with others, or drop the end.
CREATE FUNCTION corrupted(line bytea) RETURNS bytea LANGUAGE sql
RETURN overlay(line
	PLACING some_of(1 + below(3), '', '{', '}', '[', ']', '"', '\\', ',', ':', E'\n', '\000', '\377', '9')::bytea
	FROM 1 + below(length(line))
	FOR one_of('0', '1', '5', '1000')::int);

-- The rows that a body gives.
CREATE FUNCTION stored(body bytea) RETURNS SETOF crabtel.audit_log LANGUAGE plpgsql AS $$
DECLARE
	workspace CONSTANT text := gen_random_uuid();
	started CONSTANT timestamptz := clock_timestamp();
BEGIN
	PERFORM crabtel.ingest('forkd_audit', body, workspace);
	RETURN QUERY SELECT * FROM crabtel.audit_log WHERE stored_at >= started AND workspace_id = workspace;
END
$$;
CREATE FUNCTION stored(body text) RETURNS SETOF crabtel.audit_log LANGUAGE sql
AS $$ SELECT * FROM stored(convert_to(body, 'UTF8')) $$;

-- Framing, wrapping and encoding

CREATE TABLE records AS
SELECT id, detail, format('{"sandbox_id":"%s","op":"exec","detail":%s,"unix":1,"other":[{"a":%2$s}]}', id, to_json(detail)) AS line
FROM (
	SELECT id, some_of(1 + below(30), 'a', ' ', '{', '}', '[', ']', '"', '\', ',', E'\n', E'\t', 'é', '€', '🦀') AS detail
	FROM generate_series(1, 100) AS id
) AS details;

CREATE FUNCTION in_cri_pieces(line text, cut int) RETURNS text LANGUAGE sql
RETURN format(E'%1$s stderr P %2$s\n%1$s stdout F noise\n%1$s stderr F %3$s',
	'2026-05-07T07:42:18Z', left(line, cut), substr(line, cut + 1));

CREATE FUNCTION in_docker_pieces(line text, cut int) RETURNS text LANGUAGE sql
RETURN concat_ws(E'\n', json_build_object('log', left(line, cut)), json_build_object('log', substr(line, cut + 1) || E'\n'));

CREATE FUNCTION framed_somehow(line text) RETURNS text LANGUAGE sql
RETURN one_of(line, jsonb_pretty(line::jsonb), '[' || line || ']', '2026-05-07T07:42:18Z ' || line,
	in_cri_pieces(line, 1 + below(length(line))), in_docker_pieces(line, 1 + below(length(line))))
	|| one_of(E'\n', E'\r\n', E'\n\n', E'\n[INFO] noise\n');

CREATE FUNCTION utf16be(body text) RETURNS bytea LANGUAGE sql
RETURN (
	SELECT string_agg(CASE
		WHEN code < 65536 THEN substr(int4send(code), 3)
		ELSE substr(int4send(55296 + (code - 65536) / 1024), 3) || substr(int4send(56320 + code % 1024), 3)
	END, '')
	FROM string_to_table(body, NULL) AS letter, ascii(letter) AS code
);

CREATE TABLE mixed AS SELECT string_agg(framed_somehow(line), '') AS body FROM records;

SELECT bag_eq(
	format('SELECT sandbox_id::int, detail FROM mixed, stored(%s)', encoded),
	'SELECT id, detail FROM records',
	'records survive any framing and wrapping, in ' || encoding)
FROM (VALUES
	('UTF-8', 'body'), ('UTF-8 with a mark', $$U&'\FEFF' || body$$),
	('UTF-16', 'utf16be(body)'), ('UTF-16 with a mark', $$utf16be(U&'\FEFF' || body)$$)
) AS cases (encoding, encoded);

SELECT is_empty($$
	WITH damaged AS (
		SELECT string_agg(CASE WHEN id % 2 = 0 THEN corrupted(bytes) ELSE bytes END, '\012' ORDER BY id) AS body
		FROM records, convert_to(line, 'UTF8') AS bytes, generate_series(1, 20) AS round
		GROUP BY round
	)
	SELECT id::text, detail FROM records, damaged WHERE id % 2 = 1
	EXCEPT ALL
	SELECT sandbox_id, detail FROM damaged, stored(body)
$$, 'a corrupted line never costs another');

-- Values

CREATE TABLE spellings (id serial, key text, spelling text, expected text);

INSERT INTO spellings (key, spelling, expected)
SELECT 'detail', spelling, spelling::jsonb #>> '{}'
FROM (
	SELECT format('"%s"', some_of(1 + below(12), 'u', 'n', '0041', 'é', '\"', '\\', '\/', '\b', '\f', '\n', '\r', '\t',
		'\ud83e\uDD80', '\u' || lpad(to_hex(1 + below(55295)), 4, '0'))) AS spelling
	FROM generate_series(1, 500)
) AS strings;

INSERT INTO spellings (key, spelling, expected)
SELECT 'bytes', format(one_of('%s', '"%s"', '" %s "'), spelling), spelling::numeric::bigint
FROM (
	SELECT one_of(number::text, number || '.0', number || '0e-1', trim(to_char(number, '9.999999999999999999EEEE'))) AS spelling
	FROM (SELECT floor(2 ^ (random() * 62))::bigint + below(10) AS number FROM generate_series(1, 500)) AS numbers
) AS spelled;

CREATE TABLE times AS
SELECT to_timestamp(1e9 + below(2000000000)) + below(1000000) * interval '1 microsecond' AS ts
FROM generate_series(1, 500);

INSERT INTO spellings (key, spelling, expected)
SELECT 'unix', to_json(spelling), spelling::timestamptz
FROM (
	SELECT to_char(ts, one_of('YYYY-MM-DD"T"', 'YYYY-MM-DD ', 'YYYY/MM/DD ') || 'HH24:MI' || one_of('', ':SS', ':SS.MS', ':SS.US'))
		|| one_of('', 'Z', ' UTC', '+02', '-0330', ' +05:45') AS spelling
	FROM times
) AS spelled;

INSERT INTO spellings (key, spelling, expected)
SELECT 'unix', format(one_of('%s', '"%s"'), trim_scale(extract(epoch FROM ts) * one_of('1', '1e3', '1e6', '1e9')::numeric)), ts
FROM times;

CREATE TABLE values_read AS
SELECT sandbox_id::int AS id, jsonb_build_object('detail', detail, 'bytes', bytes, 'unix', ts::text) AS fields
FROM stored((
	SELECT string_agg(format('{"sandbox_id":"%s","op":"x","unix":1,"%s":%s}', id, key, spelling), E'\n') FROM spellings
));

SELECT is_empty(format($$
	SELECT spelling, expected, fields ->> key
	FROM spellings LEFT JOIN values_read USING (id)
	WHERE key = %L AND expected IS DISTINCT FROM fields ->> key
$$, key), what || ' are read as the server reads them')
FROM (VALUES ('detail', 'strings'), ('bytes', 'numbers'), ('unix', 'times')) AS cases (key, what);

-- The audit sanitizer

CREATE FUNCTION stored_detail(given text) RETURNS text LANGUAGE sql AS $$
	INSERT INTO crabtel.audit_log (action, detail) VALUES ('exec', given) RETURNING detail
$$;

CREATE TABLE commands AS
SELECT given, stored_detail(given) AS once
FROM (
	SELECT repeat('é', below(256)) || some_of(1 + below(25), ' ', ' ', '"', '''', '\', ':', '@', '=', ';', '$', '/', 'a', '80',
		'TOKEN=', ' --key ', ' --password ', 'Bearer ', 'https://', 'curl -u ', 'mysql -p', ' ...(truncated)') AS given
	FROM generate_series(1, 5000)
) AS random_commands;

SELECT is_empty('SELECT given FROM commands WHERE stored_detail(once) <> once', 'sanitizing twice changes nothing');
SELECT is_empty($$SELECT given FROM commands WHERE length(regexp_replace(once, ' \.{3}\(truncated\)$', '')) > 256$$,
	'a command never passes 256 characters and the note');

SELECT is_empty($$
	WITH planted AS MATERIALIZED (
		SELECT concat(
			some_of(below(70), 'make ', '-v ', 'a=b ', '"x y" ', 'é; ', '| ', 'https://host/ '),
			format(one_of('API_TOKEN=%s', 'PASSWORD="%s"', '--secret %s', '-H "Authorization: Bearer %s"', 'https://me:%s@host',
				'''{"apiKey": "%s"}''', 'curl -u me:%s', 'mysql -p%s', 'https://host/?token=%s&a=1'),
				'Z' || some_of(8 + below(30), 'Z', 'Z', '7', '-', '_', '.', '+', '%', '!')),
			some_of(below(5), ' make', ' "x"', ' && ls')) AS given
		FROM generate_series(1, 1000)
	)
	SELECT given FROM planted WHERE stored_detail(given) LIKE '%Z%'
$$, 'no part of a planted secret survives, wherever the cut falls');

-- GemPBA

CREATE FUNCTION mutated(line text) RETURNS text LANGUAGE sql
RETURN regexp_replace(line, '(?<=[:[])\d+',
	one_of('0', '-1', '1.5', '1023', '1024', '2147483648', '9223372036854775807', '18446744073709551615', '1e-320', '1e400',
		'null', 'true', '""', '"x"', '[]', '{}'),
	1, 1 + below(regexp_count(line, '(?<=[:[])\d+')));

CREATE TABLE broadcasts AS
SELECT format('{"version":1,"ts":%s,"elapsed_seconds":%2$s,'
	'"topology":{"nodes":[{"hostname":"a","worker_ids":[0],"sockets":[{"socket_id":0,"cpu_ids":[0]}]}],'
	'"identities":[{"worker_id":0,"hostname":"a","pid":7,"primary_socket":0,"allowed_cpu_mask":3}]},'
	'"workers":[{"worker_id":0,"seq_no":%2$s,"worker_local_ms":%2$s000,"tasks_local_total":%2$s,"tasks_running":1,'
	'"idle_microseconds_per_worker":%2$s,"process_cpu_pct":5,"process_rss_bytes":9,"process_threads":4,'
	'"edges_out":[{"to":1,"bytes":%2$s,"count":%2$s}]}],'
	'"nodes":[{"sentinel_local_ms":%2$s000,"hostname":"a","logical_cores":2,"mem_total_bytes":9,"mem_avail_bytes":5,'
	'"cgroup_mem_used_bytes":4,"cgroup_mem_limit_bytes":8,"sockets":[{"socket_id":0,"cpu_pct":5}]}]}',
	1778139738000 + second * 1000, second) AS line
FROM generate_series(1, 300) AS second;

SELECT ok(accepted + rejected = 300 AND least(accepted, rejected) > 50, 'a GemPBA line with an odd value is accepted or rejected')
FROM crabtel.ingest('gempba', (SELECT string_agg(mutated(line), E'\n') FROM broadcasts), 'gempba');
SELECT cmp_ok(rejected, '>', 100::bigint, 'as is a corrupted one')
FROM crabtel.ingest('gempba', (SELECT string_agg(corrupted(line::bytea), '\012') FROM broadcasts), 'gempba');
SELECT is_empty($$SELECT line, reason FROM crabtel.rejects WHERE reason LIKE '%SQLSTATE%'$$, 'none raises an error in the store');
SELECT lives_ok(format('SELECT count(whole::text) FROM crabtel.%I AS whole', name), 'nor in ' || name)
FROM unnest(ARRAY['jobs', 'job_summary', 'job_hosts', 'worker_rates', 'worker_edges', 'worker_trend', 'node_trend']) AS name;

SELECT * FROM finish();
ROLLBACK;
