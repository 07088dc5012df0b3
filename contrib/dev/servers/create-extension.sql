-- Creates or updates the extension of a private node.  The database's comment keeps
-- :sum, the checksum of the SQL that it was created from.

SET client_min_messages = warning;

SELECT extversion IS DISTINCT FROM default_version AS outdated,
       shobj_description(pg_database.oid, 'pg_database') <> :'sum' AS edited
FROM pg_available_extensions
LEFT JOIN pg_extension ON extname = name
JOIN pg_database ON datname = current_database()
WHERE name = 'crabtel'
\gset

\if :outdated
    CREATE EXTENSION IF NOT EXISTS crabtel;
    ALTER EXTENSION crabtel UPDATE;
    COMMENT ON DATABASE postgres IS :'sum';
\elif :edited
    \warn 'sql/ has changed since this database was made, and it keeps the old definitions.'
    \warn 'To start afresh, losing its data: make stop && rm -r' :state
\endif
