-- What Mitos really sends: the children of forks, the reports of pods, and ids of events that recur.
\ir setup.psql
SET client_min_messages = warning;

CREATE FUNCTION take(kind text, body text, source text DEFAULT 'cluster') RETURNS text LANGUAGE sql
RETURN (SELECT format('%s/%s', accepted, rejected) FROM crabtel.ingest(kind, body, 'a', source));

-- A fork, listed before its source.
CREATE FUNCTION list(children text, phase text DEFAULT 'Ready') RETURNS text LANGUAGE sql
RETURN take('mitos', format('{"items": [
	{"metadata": {"name": "try", "labels": {"team": "x"}}, "spec": {"source": {"fromSandbox": {"name": "agent"}}},
		"status": {"phase": "%s", "children": [%s]}},
	{"metadata": {"name": "agent"}, "status": {"phase": "Ready", "sandboxID": "husk", "endpoint": "pod:1", "vmId": "default"}}
]}', phase, children));

CREATE FUNCTION statuses() RETURNS text LANGUAGE sql
RETURN (SELECT string_agg(id || ' ' || status, ', ' ORDER BY id COLLATE "C") FROM crabtel.sandboxes WHERE workspace_id = 'a');

\set own_pod '{"name": "try-fork-0", "sandboxID": "try-fork-0", "phase": "Ready", "endpoint": "pod:2"}'
\set same_pod '{"name": "try-fork-1", "sandboxID": "husk", "pod": "husk", "vmId": "v1", "phase": "Ready", "endpoint": "pod:1"}'

SET ROLE test_writer;
SELECT is(list(concat_ws(',', :'own_pod', :'same_pod', '{"name": "unborn"}')), '2/0', 'a fork with children is taken');
SELECT bag_eq(
	$$SELECT id, status, parent_id, labels ->> 'claim' AS claim, labels ->> 'team' AS team FROM crabtel.sandboxes$$,
	$$VALUES ('husk', 'running', NULL, 'agent', NULL), ('try-fork-0', 'running', 'husk', 'try', 'x'),
		('husk-v1', 'running', 'husk', 'try', 'x')$$,
	'each child is a sandbox with its parent, also one in its parent''s pod'
);
SELECT results_eq('SELECT name FROM crabtel.ls', ARRAY['agent', 'try'], 'ls has only the objects');
SELECT is(list('7') || ': ' || statuses(), '1/1: husk running, husk-v1 running, try-fork-0 running',
	'a fork that is rejected keeps its children');
RESET ROLE;

SELECT is_empty($$SELECT * FROM crabtel_private.pods_to_meter('a', 'cluster')$$, 'no endpoint that a writer gave is asked');
UPDATE crabtel_private.mitos_sandboxes SET is_polled = true;
SELECT bag_eq(
	$$SELECT endpoint, cardinality(sandboxes::text[]) FROM crabtel_private.pods_to_meter('a', 'cluster')$$,
	$$VALUES ('pod:1', 2), ('pod:2', 1)$$, 'a pod with two sandboxes is asked once'
);

-- Pods and nodes

CREATE FUNCTION report(pod text, listed text[], at timestamptz DEFAULT clock_timestamp()) RETURNS bigint LANGUAGE sql
RETURN crabtel_private.store_pod_report(('a', 'cluster', 'source', at), pod, listed, jsonb_build_object('Sandboxes', ARRAY(
	SELECT jsonb_build_object('ID', id, 'Template', 'py', 'MemoryUnique', 1, 'MemoryShared', 100)
	FROM unnest(listed || listed) AS id
)));

CREATE FUNCTION meters() RETURNS text LANGUAGE sql
RETURN (
	SELECT string_agg(concat_ws(' ', sandbox_id, source, portion_bytes), ', ' ORDER BY sandbox_id COLLATE "C")
	FROM crabtel.sandbox_metering
);

INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES ('cluster', 'mitos', 'http://127.0.0.1:1', 'a');
SELECT is(count(*), 1::bigint, 'the doctor names a source whose sandboxes nobody meters') FROM crabtel_private.mitos_checks;
CREATE VIEW checks WITH (security_invoker) AS TABLE crabtel_private.mitos_checks;
GRANT SELECT ON checks TO PUBLIC;
GRANT crabtel_reader TO test_stranger;
SET ROLE test_stranger;
SELECT is_empty('TABLE checks', 'but not to those outside its workspace');
RESET ROLE;

SELECT is(report('pod:1', '{husk,husk-v1}') + report('pod:2', '{try-fork-0}'), 0::bigint, 'reports are taken');
SELECT is(meters(), 'husk cluster 50, husk-v1 cluster 50, try-fork-0 cluster 100', 'pages are shared only within an endpoint');
SELECT is(count(*), 3::bigint, 'an item that is repeated counts once') FROM crabtel.sandbox_metrics;
SELECT is_empty('TABLE crabtel_private.mitos_checks', 'and the doctor is content');

SELECT take('forkd_metering', '{"Sandboxes": [{"ID": "try-fork-0", "MemoryUnique": 1, "MemoryShared": 7}]}', 'node') AS taken \gset
SELECT report('pod:2', '{try-fork-0}') \gset
SELECT is(meters(), 'husk cluster 50, husk-v1 cluster 50, try-fork-0 node 7', 'a node''s report has precedence');
SELECT is(count(*), 4::bigint, 'also in the history') FROM crabtel.sandbox_metrics;
SELECT report('pod:2', '{try-fork-0}', clock_timestamp() + '121 s') \gset
SELECT is(meters(), 'husk cluster 50, husk-v1 cluster 50, try-fork-0 cluster 100', 'until it has gone silent');

SELECT take('mitos', '{"metadata": {"name": "twin"}, "status": {"phase": "Ready", "sandboxID": "try-fork-0", "endpoint": "pod:3"}}') AS taken \gset
UPDATE crabtel_private.mitos_sandboxes SET is_polled = true;
SELECT results_eq(
	$$SELECT sandboxes FROM crabtel_private.pods_to_meter('a', 'cluster') WHERE problem LIKE '%several endpoints%'$$,
	ARRAY['{try-fork-0}'], 'the counters of two pods are never mixed under one id'
);

SELECT is(list(:'own_pod') || ': ' || statuses(), '2/0: husk running, husk-v1 deleted, try-fork-0 running',
	'a child that leaves the list ends, and not the sandbox whose pod it shared');
SELECT is(list(:'own_pod', 'Terminated') || ': ' || statuses(), '2/0: husk running, husk-v1 deleted, try-fork-0 deleted',
	'children end with their fork');

-- Options

SELECT throws_like(format($$UPDATE crabtel.sources SET options = %L$$, options), message, message)
FROM (VALUES
	('{"meter_pods": true}', '%meter_pods, but no allowed_networks'),
	('{"meter_pods": "yes", "allowed_networks": ["127.0.0.1/32"]}', 'meter_pods % is not true or false%')
) AS refused (options, message);

SET ROLE test_admin;
SELECT lives_ok(
	$$UPDATE crabtel.sources SET options = '{"meter_pods": true, "allowed_networks": ["127.0.0.1/32"]}'$$, 'an admin sets the option'
);
RESET ROLE;

INSERT INTO crabtel.sources (name, kind, location) VALUES ('vitals', 'forkd_vitals', 'http://127.0.0.1:1');
SELECT cmp_ok(timeout_ms, '>', 1000 * 200::bigint, 'vitals have time for a thousand guests')
FROM crabtel_private.enabled_sources WHERE name = 'vitals';

-- Phases.  The id is the object's uid and the new phase.

CREATE FUNCTION phase(name text, seconds integer) RETURNS text LANGUAGE sql
RETURN take('cloudevent', jsonb_build_object(
	'id', 'uid/' || name, 'source', 'controller', 'type', 'dev.mitos.sandbox.phase.changed', 'subject', 'default/agent',
	'time', now() + make_interval(secs => seconds), 'data', jsonb_build_object('claim', 'agent', 'newPhase', name)
)::text, 'events');

CREATE FUNCTION phases() RETURNS text LANGUAGE sql
RETURN (SELECT string_agg(code, ' ' ORDER BY ts) FROM crabtel.sandbox_events WHERE sandbox_id = 'husk');

SELECT phase('Ready', 1000), phase('Pending', 1001), phase('Pending', 1001), phase('Ready', 1002), phase('Ready', 1000) \gset
SELECT is(phases(), 'Ready Pending Ready', 'a phase that recurs counts again, and a repeated delivery does not');
SELECT phase('Ready', 1005), phase('Failed', 1004) \gset
SELECT is((status, listed_by)::text, '(running,cluster)', 'the newest event decides, and the list keeps its sandbox')
FROM crabtel.sandboxes WHERE id = 'husk';

INSERT INTO crabtel_private.event_ids VALUES ('a', 'controller', 'uid/Restoring', now() + '2000 s');
SELECT phase('Restoring', 1999), phase('Restoring', 2001) \gset
SELECT is(phases(), 'Ready Pending Ready Failed Ready Restoring', 'an id that 1.0 noted covers only the events before it');

SELECT is(take('forkd_audit', format('{"sandbox_id": "husk", "op": "exec", "unix": %s, "ok": true}', extract(epoch FROM now())::bigint)),
	'1/0', 'an exec line needs no command');
SELECT is((detail, exit_code, ok)::text, '(,,t)', 'and has no exit code then') FROM crabtel.audit_log WHERE sandbox_id = 'husk';

SELECT * FROM finish();
ROLLBACK;
