-- Runs plpgsql_check on every PL/pgSQL function of crabtel, and fails on any finding.
-- A trigger function is checked once for each trigger that uses it, and a polymorphic one with a log's row.

SET client_min_messages = error;
CREATE EXTENSION crabtel;
CREATE EXTENSION plpgsql_check;

CREATE TEMPORARY TABLE findings AS
SELECT format('%s:%s: %s: %s', pg_proc.oid::regprocedure, finding.lineno, finding.level,
              concat_ws(E'\n    ', finding.message, finding.detail, finding.hint)) AS report
FROM pg_proc
JOIN pg_language ON pg_language.oid = prolang
LEFT JOIN pg_trigger ON tgfoid = pg_proc.oid
CROSS JOIN plpgsql_check_function_tb(pg_proc.oid::regprocedure,
                                     relid => coalesce(tgrelid, 0),
                                     oldtable => tgoldtable,
                                     newtable => tgnewtable,
                                     anyelememttype => 'crabtel_private.boot_events',
                                     fatal_errors => false) AS finding
WHERE lanname = 'plpgsql'
  AND pronamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace);

SELECT DISTINCT report FROM findings ORDER BY report;

DO $$
BEGIN
    ASSERT NOT EXISTS (SELECT FROM findings), 'plpgsql_check has findings';
END
$$;
