-- rollup() and expire().  src/storage/maintenance/maintenance.c takes the steps, and these functions find the work.

CREATE PROCEDURE crabtel.rollup() LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_rollup';
COMMENT ON PROCEDURE crabtel.rollup IS 'Pack and roll up every closed hour';

CREATE PROCEDURE crabtel.expire() LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_expire';
COMMENT ON PROCEDURE crabtel.expire IS 'Remove what is past retention; reports keep its figures';

CREATE TABLE crabtel_private.maintenance (
	task text PRIMARY KEY,
	last_run_at timestamptz,
	by_keeper boolean,
	damaged_hours bigint NOT NULL DEFAULT 0
);
INSERT INTO crabtel_private.maintenance VALUES ('rollup'), ('expire');
CALL crabtel_private.restrict_rows('crabtel_private.maintenance', 'true');

CREATE VIEW crabtel.maintenance WITH (security_invoker) AS
SELECT
	task, last_run_at,
	CASE WHEN by_keeper THEN 'keeper' WHEN NOT by_keeper THEN 'CALL' END AS last_run_by,
	CASE WHEN crabtel_private.is_admin() THEN damaged_hours END AS damaged_hours
FROM crabtel_private.maintenance;
COMMENT ON VIEW crabtel.maintenance IS 'When rollup() and expire() last ran to their end';

CREATE FUNCTION crabtel_private.record_maintenance(done_task text, is_keeper boolean, damaged bigint)
RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	UPDATE crabtel_private.maintenance
	SET last_run_at = clock_timestamp(), by_keeper = is_keeper, damaged_hours = damaged
	WHERE task = done_task;
END;

CREATE FUNCTION crabtel_private.is_left_to_keeper(wanted_task text, interval_ms bigint) RETURNS boolean
LANGUAGE sql STABLE
RETURN NOT EXISTS (
	SELECT
	FROM crabtel_private.maintenance
	WHERE task = wanted_task AND NOT by_keeper AND last_run_at > now() - 2 * interval_ms * interval '1 ms'
);

-- A page of the hot windows after a key.  Open hours are merged too, so that reading them stays cheap.
CREATE FUNCTION crabtel_private.windows_to_merge(after_workspace text, after_hour timestamptz, after_sandbox text)
RETURNS TABLE (workspace_id text, hour timestamptz, sandbox_id text)
LANGUAGE plpgsql STABLE SET enable_sort = off SET enable_hashagg = off AS $$
BEGIN
	RETURN QUERY
	SELECT chunk.workspace_id, chunk.hour, chunk.sandbox_id
	FROM crabtel_private.hot_metrics AS chunk
	WHERE (chunk.workspace_id, chunk.hour, chunk.sandbox_id) > (after_workspace, after_hour, after_sandbox)
	GROUP BY 1, 2, 3
	HAVING chunk.hour < crabtel_private.hour_of(now()) OR count(*) > 20
	ORDER BY 1, 2, 3
	LIMIT 200;
END
$$;

CREATE TYPE crabtel_private.overdue AS (workspace text, cutoff timestamptz);

-- The first two workspaces, from one on, that have rows in a table before their cutoff.
CREATE FUNCTION crabtel_private.overdue_workspaces(expiring crabtel_private.expiring_tables, first text)
RETURNS SETOF crabtel_private.overdue
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY EXECUTE format($query$
		WITH RECURSIVE present (workspace) AS (
			SELECT min(workspace_id) FROM %1$s WHERE workspace_id >= $1 AND %3$s
			UNION ALL
			SELECT (SELECT min(workspace_id) FROM %1$s WHERE workspace_id > present.workspace AND %3$s)
			FROM present
			WHERE workspace IS NOT NULL
		)
		SELECT workspace, cutoff - $3 AS cutoff
		FROM present, crabtel_private.held_cutoff($2, workspace COLLATE "default") AS cutoff
		WHERE (SELECT min(%2$I) FROM %1$s WHERE workspace_id = present.workspace AND %3$s) < cutoff - $3
		LIMIT 2
	$query$, expiring.target, expiring.age, expiring.condition)
	USING first, expiring.name, expiring.span;
END
$$;

CREATE FUNCTION crabtel_private.expiring_table(table_name text) RETURNS crabtel_private.expiring_tables
LANGUAGE sql STABLE
RETURN (SELECT expiring FROM crabtel_private.expiring_tables AS expiring WHERE target LIKE '%.' || table_name);

-- A page of the packed windows after a key that are past retention.
CREATE FUNCTION crabtel_private.windows_to_seal(after_workspace text, after_hour timestamptz, after_sandbox text)
RETURNS TABLE (workspace_id text, hour timestamptz, sandbox_id text)
LANGUAGE plpgsql STABLE SET enable_sort = off AS $$
DECLARE
	expiring CONSTANT crabtel_private.expiring_tables := crabtel_private.expiring_table('packed_metrics');
	overdue record;
BEGIN
	FOR overdue IN SELECT * FROM crabtel_private.overdue_workspaces(expiring, after_workspace) LOOP
		RETURN QUERY
		SELECT chunk.workspace_id, chunk.hour, chunk.sandbox_id
		FROM crabtel_private.packed_metrics AS chunk
		WHERE chunk.workspace_id = overdue.workspace AND chunk.hour < overdue.cutoff
			AND (overdue.workspace <> after_workspace OR (chunk.hour, chunk.sandbox_id) > (after_hour, after_sandbox))
		GROUP BY 1, 2, 3
		ORDER BY 1, 2, 3
		LIMIT expiring.batch;
		EXIT WHEN FOUND;
	END LOOP;
END
$$;

-- Deleting from a log writes a horizon, and the first time may be on a full disk.  So that table and its index
-- get their first page now, from a row that is deleted again, and keep it.
ALTER TABLE crabtel_private.horizons SET (vacuum_truncate = off), REPLICA IDENTITY FULL;
DO $$
BEGIN
	INSERT INTO crabtel_private.horizons VALUES ('', '', '-infinity');
	DELETE FROM crabtel_private.horizons WHERE workspace_id = '';
END
$$;

-- Delete a batch of a table's overdue rows, from a workspace on.  Returns where to go on, if anywhere.
CREATE FUNCTION crabtel_private.expire_rows(table_name text, first_workspace text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	expiring CONSTANT crabtel_private.expiring_tables := crabtel_private.expiring_table(table_name);
	is_log CONSTANT boolean := expiring.age = 'ts';
	workspaces text[];
	deleted bigint;
	newest timestamptz;
BEGIN
	SELECT array_agg(workspace) INTO workspaces
	FROM crabtel_private.overdue_workspaces(expiring, first_workspace);
	IF workspaces IS NULL THEN
		RETURN NULL;
	END IF;

	-- Nobody locks a log's rows.  Others that are in use are left for next time.  The cutoff is taken
	-- again, since an unshipped row may have come meanwhile.
	EXECUTE format($query$
		WITH deleted AS (
			DELETE FROM %1$s
			WHERE ctid = ANY (ARRAY(
				SELECT ctid FROM %1$s WHERE workspace_id = $1 AND %2$I < (SELECT crabtel_private.held_cutoff($2, $1) - $4) AND %3$s
				ORDER BY %2$I LIMIT $3 %4$s
			))
			RETURNING %2$I AS age
		)
		SELECT count(*), max(age) FROM deleted
	$query$, expiring.target, expiring.age, expiring.condition, CASE WHEN NOT is_log THEN 'FOR UPDATE SKIP LOCKED' END)
	INTO deleted, newest
	USING workspaces[1], expiring.name, expiring.batch, expiring.span;

	IF is_log AND deleted > 0 THEN
		WITH earlier AS (
			DELETE FROM crabtel_private.horizons WHERE workspace_id = workspaces[1] AND log = table_name RETURNING ts
		)
		INSERT INTO crabtel_private.horizons SELECT workspaces[1], table_name, greatest(newest, max(ts)) FROM earlier;
	END IF;
	RETURN workspaces[CASE WHEN deleted = expiring.batch THEN 1 ELSE 2 END];
END
$$;

GRANT SELECT ON crabtel.maintenance TO crabtel_reader;
GRANT EXECUTE ON PROCEDURE crabtel.rollup, crabtel.expire TO crabtel_admin;
