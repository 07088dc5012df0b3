-- doctor()'s check for locks that keep readers or writers out of crabtel's tables.

-- One row for each transaction and mode.  Everyone may read pg_locks, and who is connected.  The owner's rights
-- add only the start of a transaction that is in everyone's way, and never its query.
CREATE FUNCTION crabtel_private.blocking_locks()
RETURNS TABLE (relations text, mode text, granted boolean, pid integer, role name, since timestamptz)
LANGUAGE sql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
	WITH locks AS MATERIALIZED (TABLE pg_locks), blocking AS (
		SELECT
			string_agg(DISTINCT pg_class.oid::regclass::text, ', ') AS relations, mode, granted, pid, virtualtransaction,
			min(waitstart) AS waitstart
		FROM locks
		LEFT JOIN pg_index ON indexrelid = relation
		JOIN pg_class ON pg_class.oid = coalesce(indrelid, relation)
		WHERE locktype = 'relation' AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
			AND relnamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace)
			AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
			AND pid IS DISTINCT FROM pg_backend_pid()
		GROUP BY mode, granted, pid, virtualtransaction
	)
	SELECT
		relations, mode, granted, blocking.pid, coalesce(session.usename, prepared.owner),
		coalesce(waitstart, session.xact_start, prepared.prepared)
	FROM blocking
	LEFT JOIN pg_stat_activity AS session ON session.pid = blocking.pid
	LEFT JOIN pg_prepared_xacts AS prepared ON prepared.transaction IN (
		SELECT transactionid FROM locks WHERE virtualtransaction = blocking.virtualtransaction AND pid IS NULL
	)
	-- Autovacuum lets go as soon as anyone waits.
	WHERE session.backend_type IS DISTINCT FROM 'autovacuum worker';
END;

-- A request that waits blocks all that come after it, as if it had the lock.  The server does not record when a
-- lock was granted, so the age of its transaction stands for that.
CREATE VIEW crabtel_private.lock_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'lock',
	concat(
		coalesce('process ' || pid, 'a prepared transaction'), ' of role ' || quote_ident(role),
		CASE WHEN granted THEN ' holds ' ELSE ' waits for ' END, mode, ' on ', relations,
		CASE WHEN granted THEN ', for up to ' ELSE ', for ' END || crabtel.format_duration(clock_timestamp() - since),
		CASE WHEN mode = 'AccessExclusiveLock' THEN '; it blocks reads and writes' ELSE '; it blocks writes' END
	),
	CASE
		WHEN pid IS NULL THEN 'Find it in pg_prepared_xacts, and commit it or roll it back.'
		WHEN pg_is_in_recovery() THEN 'If a transaction on the primary took it, end that one.'
		WHEN granted THEN format('Let its transaction finish, or end it with pg_terminate_backend(%s).', pid)
		ELSE format('End what pg_blocking_pids(%1$s) names, or call pg_cancel_backend(%1$s).', pid)
	END
FROM crabtel_private.blocking_locks()
ORDER BY since, pid, mode;

GRANT SELECT ON crabtel_private.lock_checks TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.blocking_locks TO crabtel_reader;
