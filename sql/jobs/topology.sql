-- Hardware: where a job's workers run, and what hwloc sees.

CREATE FUNCTION crabtel_private.integers(list jsonb) RETURNS integer[]
LANGUAGE sql IMMUTABLE STRICT PARALLEL SAFE
RETURN translate(list::text, '[]', '{}')::integer[];

CREATE VIEW crabtel.job_topology WITH (security_invoker) AS
SELECT job_id, placed.*
FROM crabtel_private.latest_topologies AS job
CROSS JOIN LATERAL (
	WITH workers AS (
		SELECT
			identity.worker_id, identity.hostname, identity.pid, identity.role, identity.primary_socket,
			crabtel_private.integers(nullif(coalesce(allowed_cpu_ids, allowed_cpu_mask), '[]')) AS cpus,
			-- GemPBA counts the calling thread with the pool.
			greatest(frame.process_threads - 1, 1) AS threads
		FROM jsonb_to_recordset(job.topology -> 'identities') AS identity (
			worker_id bigint, hostname text, pid bigint, role text, primary_socket integer,
			allowed_cpu_ids jsonb, allowed_cpu_mask jsonb
		)
		LEFT JOIN crabtel_private.job_workers AS frame
			ON frame.job_id = job.job_id AND frame.worker_id = identity.worker_id
	), sockets AS (
		SELECT node.hostname, socket.socket_id, crabtel_private.integers(socket.cpu_ids) AS cpus
		FROM jsonb_to_recordset(job.topology -> 'nodes') AS node (hostname text, sockets jsonb),
			jsonb_to_recordset(node.sockets) AS socket (socket_id integer, cpu_ids jsonb)
	), cpu_sets AS (
		SELECT hostname, cpus, sum(threads) AS threads FROM workers GROUP BY hostname, cpus
	), demand AS (
		SELECT outer_set.hostname, outer_set.cpus, sum(inner_set.threads) AS confined_threads
		FROM cpu_sets AS outer_set
		JOIN cpu_sets AS inner_set
			ON inner_set.hostname = outer_set.hostname AND inner_set.cpus <@ outer_set.cpus
		GROUP BY outer_set.hostname, outer_set.cpus
	), reach AS (
		SELECT cpu_sets.hostname, cpu_sets.cpus, array_agg(socket_id ORDER BY socket_id) AS sockets
		FROM cpu_sets
		JOIN sockets ON sockets.hostname = cpu_sets.hostname AND sockets.cpus && cpu_sets.cpus
		GROUP BY cpu_sets.hostname, cpu_sets.cpus
	)
	SELECT
		worker_id, hostname, pid, role, primary_socket, cpus AS allowed_cpu_ids, reach.sockets,
		cardinality(reach.sockets) > 1 AS spans_sockets,
		confined_threads > cardinality(cpus) AS oversubscribed
	FROM workers
	LEFT JOIN demand USING (hostname, cpus)
	LEFT JOIN reach USING (hostname, cpus)
) AS placed;
COMMENT ON VIEW crabtel.job_topology IS
	'Each worker''s host, socket and CPUs; oversubscribed if more threads are confined to them than fit';

CREATE FUNCTION crabtel_private.run_hwloc(lstopo_xml text) RETURNS text
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_run_hwloc';

CREATE FUNCTION crabtel.topology(xml text DEFAULT NULL)
RETURNS TABLE (
	kind text, id bigint, socket bigint, cores integer, memory_bytes numeric, cpus integer[], name text
)
LANGUAGE sql
BEGIN ATOMIC
	SELECT
		cell[1], cell[2]::bigint, cell[3]::bigint, cell[4]::integer, cell[5]::numeric,
		cell[6]::integer[], btrim(cell[7])
	FROM string_to_table(crabtel_private.run_hwloc(topology.xml), E'\n') AS line,
		string_to_array(line, E'\t', '') AS cell
	WHERE line <> '';
END;
COMMENT ON FUNCTION crabtel.topology IS
	'The machine, sockets, NUMA nodes and cores of the database host, or of an lstopo export';

GRANT SELECT ON crabtel.job_topology TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.topology, crabtel_private.run_hwloc, crabtel_private.integers
TO crabtel_reader;
