-- ClickHouse's JSON lines into the five stores, and what their sanitizers do.
\ir setup.psql
\ir history.psql

-- A line as ClickHouse exports it, of half an hour into the last closed hour.
CREATE FUNCTION exported(fields text) RETURNS text LANGUAGE sql
RETURN format(E'{"ts":"%s.123",%s}\n', timezone('UTC', hours_ago(0.5)), fields);

CREATE FUNCTION stored(store name) RETURNS jsonb LANGUAGE sql
RETURN jsonb_strip_nulls((rows_of(format(
	$$SELECT * FROM crabtel.%I WHERE workspace_id = 'a' AND ts = hours_ago(0.5) + interval '123 ms'$$, store
)) -> 0) - '{ts,workspace_id,stored_at,seq}'::text[]);

CREATE TABLE exports (kind, fields, expected) AS VALUES
	('sandbox_metrics',
		'"sandbox_id":"s","agent_id":"host1","cpu_pct":12.5,"mem_bytes":"9223372036854775807","net_rx_bytes":"1","disk_wr_bytes":4',
		jsonb '{"sandbox_id":"s","cpu_pct":12.5,"mem_bytes":9223372036854775807,"net_rx_bytes":1,"disk_wr_bytes":4}'),
	('sandbox_events',
		'"sandbox_id":"s","agent_id":"","type":"exec","code":"0","message":"","metadata":"{\"cmd\":[\"ls\",1.50]}"',
		'{"sandbox_id":"s","type":"exec","code":"0","metadata":{"cmd":["ls",1.5]}}'),
	('boot_events',
		'"sandbox_id":"s","template":"python","boot_mode":"cold","boot_ms":"179","from_snapshot":"","new":[{}]',
		'{"sandbox_id":"s","template":"python","boot_mode":"cold","boot_ms":179}'),
	('audit_log',
		'"actor_id":"ada","actor_type":"user","action":"kill","target_type":"sandbox","target_id":"s","ip":"::1","metadata":"{}"',
		'{"actor_id":"ada","actor_type":"user","action":"kill","target_type":"sandbox","target_id":"s","ip":"::1","metadata":{}}'),
	('http_requests',
		'"request_id":"r","method":"GET","route":"/v1/x?token=hush","status":200,"duration_ms":1.5,"user_agent":"curl"',
		'{"request_id":"r","method":"GET","route":"/v1/x","status":200,"duration_ms":1.5,"user_agent":"curl"}');
GRANT SELECT ON exports TO PUBLIC;
SELECT crabtel.grant_workspace('granted', 'test_writer') \gset

SET TimeZone = 'Asia/Kolkata';
SET ROLE test_writer;
SELECT is(load(kind, exported(fields) || E'{"ts":\n' || exported('"other":1'), 'a'), '1/2', kind || ' takes its line among bad ones')
FROM exports;
SELECT is(stored(kind), expected, kind || ' stores the fields, at a time read as UTC') FROM exports;
SELECT is(agent_id, 'host1', 'the agent is kept with the sandbox') FROM crabtel.sandboxes;

SELECT is(
	load(kind, exported('"workspace_id":"granted",' || fields) || exported('"workspace_id":"hidden",' || fields), 'a'), '1/1',
	kind || ' takes a line''s own workspace only if the role has it')
FROM exports;
SELECT results_eq(
	format($$SELECT workspace_id FROM crabtel.%I AS entry WHERE entry::text !~ 'grant\.create' ORDER BY 1$$, kind),
	ARRAY['a', 'granted'], 'and stores it there')
FROM exports;
SELECT throws_ok(format($$SELECT load(%L, '', 'hidden')$$, kind), '42501', NULL, kind || ' checks the default workspace')
FROM exports;

SELECT alike(rejection(kind, exported(fields)), reason, kind || ' rejects ' || left(fields, 60))
FROM (VALUES
	('sandbox_metrics', '"cpu_pct":1', '%"sandbox_id"%'),
	('sandbox_metrics', '"sandbox_id":"","cpu_pct":1', '%"sandbox_id"%'),
	('sandbox_metrics', '"sandbox_id":"s"', 'it has no figure%'),
	('sandbox_metrics', '"sandbox_id":"s","cpu_pct":-1', '"cpu_pct" %'),
	('sandbox_metrics', '"sandbox_id":"s","cpu_pct":"nan"', '"cpu_pct" %'),
	('sandbox_metrics', '"sandbox_id":"s","cpu_pct":1e999', '"cpu_pct" %'),
	('sandbox_metrics', '"sandbox_id":"s","mem_bytes":"9223372036854775808"', '"mem_bytes" %'),
	('sandbox_metrics', '"sandbox_id":"s","mem_bytes":"-1"', '"mem_bytes" %'),
	('sandbox_events', '"sandbox_id":"s","type":""', '"type" is missing'),
	('sandbox_events', format('"sandbox_id":"%s","type":"x"', repeat('s', 256)), '"sandbox_id" is longer%'),
	('sandbox_events', format('"sandbox_id":"s","type":"x","metadata":["%s"]', repeat('x', 9000)), '"metadata" is larger%'),
	('sandbox_events', '"sandbox_id":"s","type":"x","metadata":{"n":1e99999}', '%out of range'),
	('boot_events', '"sandbox_id":"s"', '%are all missing'),
	('boot_events', '"boot_ms":-1', '"boot_ms" %'),
	('http_requests', '"status":1000', '"status" is not from 0 to 999'),
	('http_requests', '"duration_ms":1e13', '"duration_ms" %'),
	('audit_log', '"actor_id":"ada"', '%"action"%')
) AS bad (kind, fields, reason);

SELECT is(load('sandbox_events', exported(format('"sandbox_id":"%s","type":"x","metadata":%s', id, metadata)), 'a'), '1/0', id || ' is taken')
FROM (VALUES ('empty', '""'), ('prose', '"{not json"'), ('null', '"null"'), ('nested', '{"a":[{"b":null}]}')) AS odd (id, metadata);
SELECT results_eq($$SELECT sandbox_id, metadata FROM crabtel.sandbox_events WHERE type = 'x' ORDER BY stored_at$$,
	$$VALUES ('empty', NULL::jsonb), ('prose', '"{not json"'), ('null', NULL), ('nested', '{"a":[{"b":null}]}')$$,
	'metadata that is no JSON stays a string, unless it is empty');

WITH inserted AS (
	INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type, message, metadata)
	VALUES ('a', 's', repeat('é', 200), 'API_TOKEN=hush ' || repeat('€ ', 1000), '{"env": {"password": "hush"}}')
	RETURNING *
)
SELECT ok(octet_length(type) = 254 AND octet_length(message) BETWEEN 2045 AND 2048 AND inserted::text NOT LIKE '%hush%',
	'INSERT cuts long text between characters, and masks credentials')
FROM inserted;

SELECT throws_ok(statement, code, NULL, 'refused: ' || statement)
FROM (VALUES
	($$INSERT INTO crabtel.boot_events (workspace_id, boot_ms) VALUES ('a', 'NaN')$$, '23514'),
	($$INSERT INTO crabtel.http_requests (ts, workspace_id, status) VALUES ('infinity', 'a', 200)$$, '23514'),
	($$INSERT INTO crabtel.sandbox_events (workspace_id, type) VALUES ('a', 'exec')$$, '23514'),
	($$INSERT INTO crabtel.http_requests (workspace_id, status) VALUES ('a', 200), ('hidden', 200)$$, '42501'),
	($$INSERT INTO crabtel.sandbox_metrics VALUES (now(), 'a', 's', 1), (now(), 'hidden', 's', 1)$$, '42501')
) AS refused (statement, code);
RESET ROLE;

-- Statements inside statements

CREATE FUNCTION note(route text, fails boolean) RETURNS int LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel.http_requests (workspace_id, route, status) VALUES ('nested', route, 200), ('nested', route, 200 + fails::int * 1000);
	RETURN 200;
EXCEPTION WHEN check_violation THEN
	RETURN 500;
END
$$;
CREATE FUNCTION note_plainly() RETURNS int LANGUAGE sql
AS $$ INSERT INTO crabtel.http_requests (workspace_id, route, status) VALUES ('nested', '/plain', 200) RETURNING status $$;

INSERT INTO crabtel.http_requests (workspace_id, route, status)
SELECT 'nested', '/outer', CASE place % 500 WHEN 1 THEN note('/kept', false) WHEN 2 THEN note('/lost', true) WHEN 3 THEN note_plainly() END
FROM generate_series(1, 1500) AS place;

SAVEPOINT before_copy;
COPY crabtel.http_requests (workspace_id, route) FROM STDIN;
nested	/lost
\.
ROLLBACK TO before_copy;
COPY crabtel.http_requests (workspace_id, route) FROM STDIN;
nested	/copied
nested	/copied?secret
\.
WITH first AS (INSERT INTO crabtel.http_requests (workspace_id, route) VALUES ('nested', '/with'))
INSERT INTO crabtel.http_requests (workspace_id, route) VALUES ('nested', '/with');

SELECT bag_eq($$SELECT route, count(*) FROM crabtel.http_requests WHERE workspace_id = 'nested' GROUP BY route$$,
	$$VALUES ('/outer', 1500), ('/kept', 6), ('/plain', 3), ('/copied', 2), ('/with', 2)$$,
	'a statement that fails takes only its own rows along');
SELECT is(sum(requests), 1513::numeric, 'and the rollups count the same') FROM crabtel.overview('nested', until => now() + '1 hour');

CREATE FUNCTION announce() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type) VALUES (NEW.workspace_id, NEW.id, 'announced');
	RETURN NULL;
END
$$;
CREATE TRIGGER announce AFTER INSERT ON crabtel.sandboxes FOR EACH ROW EXECUTE FUNCTION announce();
INSERT INTO crabtel.sandbox_events (workspace_id, sandbox_id, type)
SELECT 'triggered', place / 1001, 'exec' FROM generate_series(1, 1001) AS place;
SELECT bag_eq($$SELECT type, count(*) FROM crabtel.sandbox_events WHERE workspace_id = 'triggered' GROUP BY type$$,
	$$VALUES ('exec', 1001), ('announced', 2)$$, 'a trigger on sandboxes may add events while events are being stored');

SELECT * FROM finish();
ROLLBACK;
