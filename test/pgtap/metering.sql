-- Kinds forkd_metering and forkd_vitals.
\ir setup.psql
SET client_min_messages = warning;

-- A sandbox's disk is ten times its memory.
CREATE FUNCTION meter(id text, template text, own bigint, shared bigint, egress bigint DEFAULT 0) RETURNS jsonb LANGUAGE sql
RETURN jsonb_build_object(
	'ID', id, 'Template', template, 'MemoryUnique', own, 'MemoryShared', shared, 'DiskUnique', 10 * own,
	'DiskShared', 10 * shared, 'EgressBytes', egress
);

CREATE FUNCTION send(kind text, workspace text, node text, body text) RETURNS text LANGUAGE sql
RETURN (SELECT accepted || '/' || rejected FROM crabtel.ingest(kind, body, workspace, node));

CREATE FUNCTION report(workspace text, node text, VARIADIC meters jsonb[]) RETURNS text LANGUAGE sql
RETURN send('forkd_metering', workspace, node, jsonb_build_object('Sandboxes', meters, 'TotalUnique', 1)::text);

CREATE FUNCTION totals(node text) RETURNS numeric[] LANGUAGE sql
RETURN (
	SELECT ARRAY[sandboxes, unique_bytes, naive_bytes, cow_aware_bytes, cow_savings_bytes]
	FROM crabtel.metering WHERE source = node
);

SET ROLE test_writer;
SELECT is(
	report('a', 'one', meter('p', 'py', 10, 200), meter('q', 'py', 20, 256), meter('r', 'py', 30, 256), meter('s', '', 40, 50)),
	'4/0', 'a writer sends a report'
);
SELECT is(totals('one'), '{4,100,862,406,456}', 'a template''s pages count once, at their largest');
SELECT results_eq(
	'SELECT disk_unique_bytes, disk_naive_bytes, disk_cow_aware_bytes, disk_cow_savings_bytes FROM crabtel.metering',
	'VALUES (1000.0, 8620.0, 4060.0, 4560.0)', 'and so do its blocks'
);
SELECT results_eq(
	$$SELECT key, round(memory_gib_hours / sandbox_hours * 2 ^ 30)::int
	FROM crabtel.metering, crabtel.usage_report('a', ts, ts + '1 min', 'sandbox') ORDER BY 1$$,
	$$VALUES ('p', 10 + 86), ('q', 20 + 85), ('r', 30 + 85), ('s', 40 + 50)$$,
	'each fork is charged its own memory and a share, which add up to 406'
);

SELECT report('a', 'two', meter('t', 'py', 1, 100), meter('u', '', 2, 7), meter('v', '', 3, 7)) \gset
SELECT is(totals('two'), '{3,6,120,120,0}', 'nothing is shared between nodes, or without a template');
SELECT is(totals('one'), '{4,100,862,406,456}', 'and the first node is as it was');

RESET ROLE;
SELECT report('b', 'theirs', meter('p', 'py', 5000, 5000)) \gset
SET ROLE test_reader;
SELECT is(
	crabtel.portal('/v1/metering?source=one')::jsonb - 'Sandboxes',
	'{
		"Templates": [{"Template": "py", "ForkCount": 3, "SharedOnce": 256, "DiskSharedOnce": 2560}],
		"TotalUnique": 100, "UsedNaive": 862, "UsedCoWAware": 406, "CoWSavings": 456,
		"DiskTotalUnique": 1000, "DiskUsedNaive": 8620, "DiskUsedCoWAware": 4060, "DiskCoWSavings": 4560
	}', 'the route gives one node''s report'
);
SELECT is(crabtel.portal('/v1/metering')::jsonb -> 'UsedCoWAware', '526', 'or that of the reader''s whole workspace');

RESET ROLE;
SELECT is(send('forkd_metering', 'a', 'two', '{"Sandboxes": [{"ID": "t", "MemoryUnique": 1}, {"ID": '), '1/1', 'a report is cut off');
SELECT is((totals('two'))[1], 3.0, 'which ends no sandbox');
SELECT is(send('forkd_metering', 'a', 'two', '{"Sandboxes": null, "Templates": null}'), '0/0', 'a null list is an empty one');
SELECT is(totals('two'), '{0,0,0,0,0}', 'and leaves an empty node');
SELECT set_eq($$SELECT id FROM crabtel.sandboxes WHERE status = 'deleted'$$, '{t,u,v}'::text[], 'whose sandboxes have ended');
SELECT is(report('a', 'bad', meter('w', '', -1, 0), meter('', '', 1, 1)), '0/2', 'a size must not be negative, nor an id empty');

SELECT count(report('net', 'net', meter('x', 'py', 1, 1, sent))) FROM unnest('{500,700,40,100}'::int[]) AS sent \gset
SELECT is(egress_bytes, 800::float8, 'egress counts the first reading, and goes on after a reset')
FROM crabtel.usage_report('net', '-infinity', 'infinity');
SELECT is(egress_bytes, 300::float8, 'a later range lacks the first reading')
FROM crabtel.sandboxes, crabtel.usage_report('net', first_egress_at + '1 us', 'infinity')
WHERE workspace_id = 'net';

SELECT is(report('big', 'big', VARIADIC array_agg(meter('m' || n, 't' || n % 7, n, 1000))), '1000/0', 'a report may be large')
FROM generate_series(1, 1000) AS n;
SELECT is(totals('big'), '{1000,500500,1500500,507500,993000}', 'and its shares add up');

-- Vitals
CREATE FUNCTION guests(VARIADIC items text[]) RETURNS text LANGUAGE sql
RETURN send('forkd_vitals', 'a', 'one', '{"skipped": 1, "sandboxes": [' || array_to_string(items, ',') || ']}');

SET ROLE test_writer;
SELECT is(guests(
	'{"sandbox_id": "p", "claim": "c", "pool": "py", "namespace": "n", "workspace": "w", "vitals": {"steal_fraction": 0.25,
		"mem_total_kb": 4, "mem_available_kb": 3, "mem_used_kb": 1, "balloon_reclaimed_kb": 2, "process_count": 9}}',
	'{"sandbox_id": "q\"\\", "vitals": {"steal_fraction": 0}}', '{"sandbox_id": "r", "vitals": {"steal_fraction": 1.5}}',
	'{"sandbox_id": "s"}'
), '2/2', 'vitals must be there, and in range');
SELECT is(to_jsonb(vitals) - 'ts', '{
	"sandbox_id": "p", "claim": "c", "pool": "py", "namespace": "n", "mitos_workspace": "w", "source": "one", "workspace_id": "a",
	"steal_fraction": 0.25, "mem_total_bytes": 4096, "mem_available_bytes": 3072, "mem_used_bytes": 1024,
	"balloon_reclaimed_bytes": 2048, "process_count": 9
}', 'they are kept in bytes')
FROM crabtel.vitals WHERE sandbox_id = 'p';

-- Series count in milliseconds.
SELECT pg_sleep(0.002), guests('{"sandbox_id": "p", "vitals": {"steal_fraction": 0.5}}') \gset
SELECT set_eq('SELECT sandbox_id FROM crabtel.vitals', '{p}'::text[], 'a guest that does not answer has no vitals');
SELECT is(status, 'running', 'but its sandbox goes on') FROM crabtel.sandboxes WHERE workspace_id = 'a' AND id = 'r';
SELECT results_eq(
	$$SELECT labels ->> 'sandbox_id', value FROM crabtel.metric_samples WHERE name = 'forkd_guest_steal_ratio' ORDER BY 1, ts$$,
	$$VALUES ('p', 0.25::float8), ('p', 0.5), ('q"\', 0)$$, 'their history stays'
);
SELECT is(send('forkd_vitals', 'a', 'one', '{"sandboxes": null, "skipped": 4}'), '0/0', 'a node may have no guest that answers');
SELECT is_empty('TABLE crabtel.vitals', 'and then has no vitals');

RESET ROLE;
SELECT * FROM finish();
ROLLBACK;
