-- Telling that a dump is being restored, in this session or in another.

-- pg_restore -j loads an extension's tables in any order, so dumped tables have no foreign keys.
-- Triggers check the references instead, except during a restore, which only a superuser can begin.
CREATE FUNCTION crabtel_private.is_restoring() RETURNS boolean
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_is_restoring';

-- A restore may bring a source before its positions.  So the workers leave a restored subject alone
-- until that connection has ended, which even with -j is after the last table.  A subject is the id of
-- a source, "scrapes", "warehouse" or "unbound references".
CREATE TABLE crabtel_private.restores (subject text PRIMARY KEY, pid integer, backend_start timestamptz);

CREATE FUNCTION crabtel_private.is_being_restored(wanted text) RETURNS boolean
LANGUAGE plpgsql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RETURN EXISTS (
		SELECT
		FROM crabtel_private.restores
		JOIN LATERAL pg_stat_get_activity(restores.pid) AS session USING (backend_start)
		WHERE subject = wanted
	);
END
$$;

CREATE FUNCTION crabtel_private.note_restore(restored text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel_private.restores
	SELECT restored, pid, backend_start FROM pg_stat_get_activity(pg_backend_pid())
	ON CONFLICT (subject) DO UPDATE SET pid = excluded.pid, backend_start = excluded.backend_start;
END;

GRANT EXECUTE ON FUNCTION crabtel_private.is_restoring, crabtel_private.is_being_restored TO crabtel_reader;
