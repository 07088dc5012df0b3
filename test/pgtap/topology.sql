\ir setup.psql
\ir gempba.psql

-- Where a job's workers run.  The host "big" has CPUs 0-3 and 4-7 in two sockets.

SELECT load('a', broadcast(0, array_agg(frame(worker, 1, 0, jsonb_build_object('process_threads', threads + 1))),
	jsonb_build_object('topology', jsonb_build_object(
		'nodes', '[{"hostname":"big","sockets":[{"socket_id":0,"cpu_ids":[0,1,2,3]},{"socket_id":1,"cpu_ids":[4,5,6,7]}]}]'::jsonb,
		'identities', jsonb_agg(jsonb_build_object('worker_id', worker, 'hostname', host, 'allowed_cpu_ids', cpus))))))
FROM (VALUES
	(0, 'big', '{0,1}'::int[], 2), (1, 'big', '{0,1}', 1), (2, 'big', '{3,4}', 2), (3, 'big', '{5,6,7}', 3),
	(4, 'small', '{0,1}', 2), (5, 'blind', '{}', 8)
) AS workers (worker, host, cpus, threads) \gset

SET ROLE test_reader;
SELECT results_eq(
	$$SELECT worker_id::int, sockets, spans_sockets, oversubscribed FROM crabtel.job_topology ORDER BY 1$$,
	$$VALUES (0, '{0}'::int[], false, true), (1, '{0}', false, true), (2, '{0,1}', true, false),
		(3, '{1}', false, false), (4, NULL, NULL, false), (5, NULL, NULL, NULL)$$,
	'workers that span sockets or oversubscribe their CPUs are flagged, where that is known');
RESET ROLE;

CREATE TABLE masks (mask, cpus) AS VALUES
	('10', '{1,3}'::int[]), ('9223372036854775808', '{63}'), ('[1,2]', '{0,65}'), ('"0x30"', '{4,5}'), ('0', NULL);
SELECT count(load(mask, broadcast(0, '{}',
	format('{"topology":{"identities":[{"worker_id":0,"allowed_cpu_mask":%s}]}}', mask)::jsonb)))
FROM masks \gset
SELECT is((SELECT allowed_cpu_ids FROM crabtel.job_topology WHERE job_id = job_in(mask)), cpus,
	'reads the CPU mask ' || mask)
FROM masks;

-- Whether such a line is stored or rejected, it must not break the views of every job.
SELECT lives_ok(
	format($$SELECT load(%L, broadcast(0, ARRAY[frame(0, 1, 0)], %L));
		SELECT count(job_topology::text) FROM crabtel.job_topology;
		SELECT count(worker_rates::text) FROM crabtel.worker_rates$$,
		topology, jsonb_build_object('topology', topology::jsonb)),
	'survives the topology ' || topology)
FROM unnest(ARRAY[
	'{}', '[]', '7', '{"identities":[]}', '{"identities":[null,{"pid":1}]}', '{"identities":[{},{"pid":1}]}',
	'{"identities":[7]}', '{"identities":{"pid":1}}', '{"identities":null,"nodes":[null,{"hostname":"h"}]}',
	'{"identities":[{"worker_id":null,"hostname":null,"pid":1,"role":"coordinator"}]}',
	'{"identities":[{"worker_id":0,"hostname":"h","pid":18446744073709551615}]}',
	'{"identities":[{"worker_id":0,"primary_socket":9223372036854775807}]}',
	'{"identities":[{"hostname":"h","allowed_cpu_ids":[null,"1",2.0]}],"nodes":[{"hostname":"h","sockets":[null,{"cpu_ids":[null,1]}]}]}'
]) AS topology;

-- What hwloc sees.

CREATE FUNCTION hwloc_object(type text, id integer, cpus integer, nodes integer, children text DEFAULT '')
RETURNS text LANGUAGE sql
RETURN format(
	'<object type="%1$s" os_index="%2$s" cpuset="0x%3$s" complete_cpuset="0x%3$s" nodeset="0x%4$s" complete_nodeset="0x%4$s"%5$s>%6$s</object>' || E'\n',
	type, id, to_hex(cpus), to_hex(nodes), CASE type WHEN 'NUMANode' THEN ' local_memory="1073741824"' END, children
);

-- Two sockets, each with a NUMA node and a core of two threads.
SELECT
	E'<?xml version="1.0" encoding="UTF-8"?>\n<!DOCTYPE topology SYSTEM "hwloc2.dtd">\n<topology version="2.0">\n'
	|| hwloc_object('Machine', 0, 15, 3, '<info name="HostName" value="big"/>' || string_agg(
		hwloc_object('Package', id, cpus, id + 1, '<info name="CPUModel" value="Crab 9  "/>'
			|| hwloc_object('NUMANode', id, cpus, id + 1)
			|| hwloc_object('Core', id, cpus, id + 1,
				hwloc_object('PU', 2 * id, cpus & 5, id + 1) || hwloc_object('PU', 2 * id + 1, cpus & 10, id + 1))),
		'' ORDER BY id))
	|| E'</topology>\n' AS export
FROM (VALUES (0, 3), (1, 12)) AS sockets (id, cpus) \gset

SET ROLE test_reader;
SELECT results_eq(
	format('SELECT kind, id::int, socket::int, cores, (memory_bytes / 2 ^ 30)::int, cpus, name FROM crabtel.topology(%L)', :'export'),
	$$VALUES ('machine', 0, NULL, 2, 2, '{0,1,2,3}'::int[], 'big'),
		('socket', 0, 0, 1, 1, '{0,1}', 'Crab 9'), ('socket', 1, 1, 1, 1, '{2,3}', 'Crab 9'),
		('numa_node', 0, 0, 1, 1, '{0,1}', NULL), ('numa_node', 1, 1, 1, 1, '{2,3}', NULL),
		('core', 0, 0, 1, NULL, '{0,1}', NULL), ('core', 1, 1, 1, NULL, '{2,3}', NULL)$$,
	'an export gives its machine, sockets, NUMA nodes and cores');
SELECT is(count(*)::int, 7, 'also with a byte-order mark and CRLF')
FROM crabtel.topology(U&'\FEFF' || replace(:'export', E'\n', E'\r\n'));

SELECT ok(
	count(*) FILTER (WHERE kind = 'machine' AND cardinality(cpus) > 0 AND memory_bytes > 0) = 1
		AND bool_or(kind = 'numa_node'),
	'this host is one machine with CPUs and memory')
FROM crabtel.topology();

SELECT throws_ok(format('SELECT * FROM crabtel.topology(%L)', xml), '2200M',
	'hwloc could not read the XML as a topology', behaviour || ' is an error')
FROM (VALUES
	('nothing', ''),
	('plain text', 'Machine (2GB total)'),
	('another document', '<html></html>'),
	('half an export', left(:'export', 600)),
	('an export without CPU sets', regexp_replace(:'export', ' \w*cpuset="\w+"', '', 'g')),
	('an unknown type of object', replace(:'export', 'Package', 'Parcel')),
	('deep nesting', substring(:'export' FROM '^.*?"big"/>') || repeat('<object type="Group">', 200000))
) AS cases (behaviour, xml);
SELECT throws_ok($$SELECT * FROM crabtel.topology(repeat('x', 16 * 1024 * 1024 + 1))$$, '54000',
	'the XML is larger than 16 MiB', 'the size of an export is limited');
RESET ROLE;

SELECT * FROM finish();
ROLLBACK;
