-- The leases of several crabtel nodes in one listing, through postgres_fdw.
--
-- Run this as a superuser on the node that is to show them; running it again does no harm.  Then:
--
--   CALL crabtel_nodes.add_node('west', 'west.example.com');
--   CREATE USER MAPPING FOR alice SERVER west OPTIONS (user 'alice', password '...');
--   TABLE crabtel_nodes.fleet;
--   DROP SERVER west CASCADE;
--
-- Each node shows what the mapped role may see there.  So map every reader to a role of their own: a mapping
-- FOR PUBLIC would give them all the same workspaces.  Readers may make their own mappings.
--
-- Nothing here depends on crabtel's objects or types, so it is in the way of no upgrade.

\set ON_ERROR_STOP on
BEGIN;
SET LOCAL client_min_messages = warning;

CREATE EXTENSION IF NOT EXISTS postgres_fdw;
CREATE SCHEMA IF NOT EXISTS crabtel_nodes;

-- No connection is kept: a node that hangs is noticed only by a new one, through connect_timeout.  From
-- PostgreSQL 16 on postgres_fdw ignores that, and only tcp_user_timeout is left, for a host that is down.
CREATE OR REPLACE PROCEDURE crabtel_nodes.add_node(
	node text, host text, port integer DEFAULT 5432, dbname text DEFAULT current_database(), timeout_seconds integer DEFAULT 5
)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF (node ~ '^[a-z][a-z0-9_-]{0,39}$' AND timeout_seconds BETWEEN 2 AND 3600) IS NOT TRUE THEN
		RAISE invalid_parameter_value USING
			MESSAGE = 'a node needs a name of up to 40 small letters, digits, "_" and "-", and a timeout of 2 to 3600 seconds';
	END IF;

	EXECUTE format(
		$sql$
			CREATE SERVER %1$I FOREIGN DATA WRAPPER postgres_fdw OPTIONS (
				host %3$L, port %4$L, dbname %5$L, updatable 'false', truncatable 'false', fetch_size '10000',
				keep_connections 'false', connect_timeout '%6$s', options '-c statement_timeout=%6$ss',
				keepalives_idle '1', keepalives_interval '1', tcp_user_timeout '%6$s000'
			);
			CREATE FOREIGN TABLE crabtel_nodes.%2$I (
				lease text, load text, memory text, disk text, "load    memory  disk" text, pills text
			) SERVER %1$I OPTIONS (schema_name 'crabtel', table_name 'fleet');
			GRANT USAGE ON FOREIGN SERVER %1$I TO crabtel_reader;
			GRANT SELECT ON crabtel_nodes.%2$I TO crabtel_reader;
		$sql$,
		node, 'fleet_of_' || node, host, port, dbname, timeout_seconds
	);
END
$$;
COMMENT ON PROCEDURE crabtel_nodes.add_node IS 'Add a node to crabtel_nodes.fleet, as a foreign server of that name';

-- Runs as the caller, whose user mapping and workspaces therefore count.
CREATE OR REPLACE FUNCTION crabtel_nodes.fleet_of(node text, listing regclass)
RETURNS TABLE (lease text, load text, memory text, disk text, trend text, pills text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	detail text;
	context text;
BEGIN
	RETURN QUERY EXECUTE format('SELECT lease, load, memory, disk, "load    memory  disk", pills FROM %s', listing);
EXCEPTION WHEN OTHERS OR query_canceled THEN
	GET STACKED DIAGNOSTICS detail = PG_EXCEPTION_DETAIL, context = PG_EXCEPTION_CONTEXT;

	-- The node's timeout has the same code as the caller's own, which must end the listing.
	IF SQLSTATE = '57014' AND context NOT LIKE '%remote SQL command%' THEN
		RAISE;
	END IF;
	RAISE WARNING 'the leases of node "%" are missing: %', node, concat_ws(': ', SQLERRM, nullif(detail, ''));
	RETURN QUERY VALUES ('-', '-', '-', '-', '-', 'error: node not listed');
END
$$;

-- This node goes by its cluster_name.
CREATE OR REPLACE VIEW crabtel_nodes.fleet WITH (security_invoker) AS
SELECT node, lease, load, memory, disk, trend AS "load    memory  disk", pills
FROM (
	SELECT coalesce(nullif(current_setting('cluster_name'), ''), 'local'), to_regclass('crabtel.fleet')
	UNION ALL
	SELECT srvname::text, ftrelid::regclass
	FROM pg_foreign_table
	JOIN pg_foreign_server AS server ON server.oid = ftserver
	JOIN pg_class AS listing ON listing.oid = ftrelid
	WHERE relnamespace = to_regnamespace('crabtel_nodes')
) AS nodes (node, listing)
CROSS JOIN LATERAL crabtel_nodes.fleet_of(node, listing) WITH ORDINALITY
ORDER BY pills <> 'error: node not listed', pills NOT LIKE '%error:%', pills NOT LIKE 'stale%', node, ordinality;
COMMENT ON VIEW crabtel_nodes.fleet IS 'crabtel.fleet of this node and of those added, worst first';

REVOKE ALL ON ALL ROUTINES IN SCHEMA crabtel_nodes FROM PUBLIC;
GRANT USAGE ON SCHEMA crabtel_nodes TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_nodes.fleet_of TO crabtel_reader;
GRANT SELECT ON crabtel_nodes.fleet TO crabtel_reader;
COMMIT;
