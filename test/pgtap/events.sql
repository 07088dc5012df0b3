-- What follows from a sandbox's events.
\ir setup.psql
\ir history.psql

-- A line of events.jsonl.
CREATE FUNCTION event(sandbox text, second numeric, type text, payload jsonb DEFAULT NULL) RETURNS text LANGUAGE sql
RETURN jsonb_strip_nulls(jsonb_build_object(
	'time', hours_ago(2) + second * interval '1 s', 'sandbox_id', sandbox, 'type', type, 'payload', payload
))::text || E'\n';

CREATE TABLE life (second, type, payload, status) AS VALUES
	(1, 'sandbox.forked', jsonb '{"parent": "mother"}', 'running'),
	(2, 'sandbox.running', '{"template": "python", "boot_ms": 179, "boot_mode": "snapshot"}', 'running'),
	(3, 'sandbox.paused', NULL, 'paused'),
	(4, 'something.new', NULL, 'paused'),
	(5, 'sandbox.resumed', NULL, 'running'),
	(6, 'sandbox.hibernated', NULL, 'hibernated'),
	(7, 'vm.died', NULL, 'failed'),
	(8, 'sandbox.deleted', NULL, 'deleted');

-- Sandboxes live to each stage.  Their events come shuffled, in three calls.
CREATE TABLE deliveries AS
SELECT below(3) AS call, event(format('%s-%s', stage.second, twin), life.second, life.type, life.payload) AS line
FROM life AS stage, life, generate_series(1, 5) AS twin
WHERE stage.second >= greatest(life.second, 2);
SELECT is(load('pandastack_events', string_agg(line, '' ORDER BY random())), count(*) || '/0', 'events are taken')
FROM deliveries GROUP BY call;

SELECT bag_eq(
	'SELECT id, status, parent_id, template, last_event_at FROM crabtel.sandboxes',
	$$SELECT second || '-' || twin, status, 'mother' AS parent, 'python' AS template,
		hours_ago(2) + second * interval '1 s' AS last
	FROM life, generate_series(1, 5) AS twin WHERE second >= 2$$,
	'the newest event decides, in whatever order they come');
SELECT bag_eq('SELECT sandbox_id, stored_at, seq FROM crabtel.sandbox_events',
	'SELECT sandbox_id, stored_at, rank() OVER (PARTITION BY sandbox_id ORDER BY stored_at) FROM crabtel.sandbox_events',
	'seq numbers a sandbox''s events as they were stored');
SELECT bag_eq('SELECT sandbox_id, template, boot_mode, boot_ms FROM crabtel.boot_events',
	$$SELECT id, template, 'snapshot' AS mode, 179 FROM crabtel.sandboxes$$, 'sandbox.running makes a boot');

CREATE FUNCTION boot(sandbox text, second numeric) RETURNS text LANGUAGE sql
RETURN jsonb_build_object('ts', hours_ago(2) + second * interval '1 s', 'sandbox_id', sandbox, 'boot_ms', 5)::text;

SELECT load('pandastack_events', repeat(event('event first', 1.123456, 'sandbox.running'), 2), 'a') \gset
SELECT load('boot_events', boot('event first', 1.123) || boot('boot first', 1.123), 'a') \gset
SELECT load('pandastack_events', event('boot first', 1.123456, 'sandbox.running') || event('event first', 1.123456, 'sandbox.running'), 'a') \gset
SELECT load('pandastack_events', event('boot first', 1.123456, 'sandbox.running'), 'b') \gset
SELECT bag_eq($$SELECT key, creates FROM crabtel.usage_report('a', hours_ago(3), group_by => 'sandbox')$$,
	$$VALUES ('event first', 1), ('boot first', 1)$$, 'a boot counts once, whichever ways it is reported');
SELECT is(boots, 1::bigint, 'but once in each workspace') FROM crabtel.boot_stats('b');

SELECT is(load('pandastack_events', string_agg(event('odd', place, 'sandbox.running', payload), ''), 'odd'), '6/0',
	'an odd payload does not cost its event')
FROM unnest(ARRAY[
	'{"boot_ms": -1}', '{"boot_ms": "soon"}', '{"boot_ms": 1e30}', '[1]', '7',
	jsonb_build_object('template', repeat('t', 256), 'parent', 'odd')
]) WITH ORDINALITY AS odd (payload, place);
SELECT is_empty($$SELECT FROM crabtel.boot_events WHERE workspace_id = 'odd' AND num_nonnulls(boot_ms, template) > 0$$,
	'and gives the boot no figures');

SELECT load('pandastack_events', event('odd', 86400 * 30, 'sandbox.deleted'), 'odd') \gset
SELECT results_eq($$SELECT status, parent_id FROM crabtel.sandboxes WHERE id = 'odd'$$, $$VALUES ('running', NULL)$$,
	'a sandbox is not its own parent, and an event dated far ahead sets no status');

SELECT isnt(crabtel.event_channel('a'), crabtel.event_channel('b'), 'each workspace has its own channel');

SELECT * FROM finish();
ROLLBACK;
