-- Registering a warehouse, the dirty ranges that writers mark, and how long retention waits.
\ir setup.psql
SET client_min_messages = warning;

INSERT INTO crabtel.audit_log (action) VALUES ('before');
INSERT INTO crabtel.sandbox_metrics (sandbox_id) VALUES ('box');
SELECT is_empty('TABLE crabtel_private.dirty_ranges', 'without a warehouse nobody marks dirty ranges');
SELECT is_empty('TABLE crabtel.warehouse_status', 'and there is no status');

SELECT throws_ok(format('INSERT INTO crabtel.warehouse (url, %s) VALUES (%L, %s)', name, url, value), '23514', NULL, what || ' is refused')
FROM (VALUES
	('a password in the URL', 'http://ann:secret@127.0.0.1', 'enabled', 'true'),
	('a query in the URL', 'http://127.0.0.1/?password=secret', 'enabled', 'true'),
	('a fragment in the URL', 'http://127.0.0.1/#part', 'enabled', 'true'),
	('another protocol', 'ftp://127.0.0.1', 'enabled', 'true'),
	('an empty URL', '', 'enabled', 'true'),
	('a relative path', 'http://127.0.0.1', 'credentials_path', $$'login'$$),
	('SQL as a database', 'http://127.0.0.1', 'database', $$'a; b'$$),
	('SQL as a cluster', 'http://127.0.0.1', 'cluster', $$'a'', b'$$),
	('a shard without a cluster', 'http://127.0.0.1', 'shard_urls', $$'{http://127.0.0.1}'$$),
	('a NULL shard', 'http://127.0.0.1', 'cluster, shard_urls', $$'fleet', '{NULL}'$$),
	('an empty shard', 'http://127.0.0.1', 'cluster, shard_urls', $$'fleet', '{""}'$$)
) AS bad (what, url, name, value);

INSERT INTO crabtel.warehouse (url) VALUES ('http://127.0.0.1:1');
SELECT throws_ok($$INSERT INTO crabtel.warehouse (url) VALUES ('http://127.0.0.1:2')$$, '23505', NULL, 'there is one warehouse');

CREATE FUNCTION pg_temp.sandbox_dirty_ranges() RETURNS bigint
RETURN (SELECT count(*) FROM crabtel_private.dirty_ranges WHERE store = 'sandboxes');

UPDATE crabtel.sandboxes SET vcpus = vcpus, status = 'running';
SELECT is(pg_temp.sandbox_dirty_ranges(), 0::bigint, 'a sandbox is not shipped again for nothing');
UPDATE crabtel.sandboxes SET vcpus = 2;
SELECT is(pg_temp.sandbox_dirty_ranges(), 1::bigint, 'but when its size changes');

SELECT crabtel.set_retention('audit_log', '10 days');
INSERT INTO crabtel.audit_log (ts, action) SELECT now() - days * interval '1 day', 'old' FROM unnest('{12,30}'::integer[]) AS days;

CREATE FUNCTION pg_temp.kept_for() RETURNS interval
RETURN now() - crabtel_private.held_cutoff('audit_log', 'default');

SELECT is(crabtel_private.held_cutoff('audit_log', 'default'), '-infinity', 'nothing expires before history is listed');
UPDATE crabtel_private.shipping SET filled = (SELECT destination FROM crabtel_private.warehouse_settings);
SELECT crabtel_private.merge_dirty_ranges();

SELECT is(pg_temp.kept_for(), '30 days', 'a row that has just come is held, however old');
SELECT is(crabtel_private.held_cutoff('audit_log', 'other'), now() - interval '10 days', 'in its workspace alone');
SELECT is(crabtel_private.held_cutoff('alerts', 'default'), crabtel_private.cutoff('alerts', 'default'), 'and its store');

UPDATE crabtel_private.backlog SET noted_at = now() - interval '8 days';
SELECT is(pg_temp.kept_for(), '17 days', 'the hold has its limit');
SELECT is(
	(SELECT held_until FROM crabtel.warehouse_status WHERE store = 'audit_log'), now() - interval '1 day', 'which the status shows'
);
CALL crabtel.expire();
SELECT results_eq($$SELECT now() - ts FROM crabtel.audit_log WHERE action = 'old'$$, ARRAY[interval '12 days'], 'and expire() keeps to');

UPDATE crabtel.warehouse SET enabled = false;
SELECT results_eq('SELECT DISTINCT state FROM crabtel.warehouse_status', ARRAY['paused'], 'shipping can be paused');
SELECT is(pg_temp.kept_for(), '17 days', 'and rows are then held too');

DELETE FROM crabtel.warehouse;
SELECT is(pg_temp.kept_for(), '10 days', 'without the warehouse they are not');

SELECT * FROM finish();
ROLLBACK;
