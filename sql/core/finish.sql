-- The last steps of the install script.

REVOKE ALL ON ALL ROUTINES IN SCHEMA crabtel, crabtel_private FROM PUBLIC;

-- Otherwise a publication FOR ALL TABLES would make deleting from these an error.
DO $$
DECLARE
	keyless regclass;
BEGIN
	FOR keyless IN
		SELECT oid
		FROM pg_class
		WHERE relnamespace = 'crabtel_private'::regnamespace AND relkind = 'r' AND relreplident <> 'f'
			AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)
	LOOP
		EXECUTE format('ALTER TABLE %s REPLICA IDENTITY FULL', keyless);
	END LOOP;
END
$$;

DO $$
DECLARE
	problem record;
BEGIN
	FOR problem IN SELECT * FROM crabtel_private.server_checks WHERE hint IS NOT NULL LOOP
		RAISE WARNING USING MESSAGE = problem.detail, HINT = problem.hint;
	END LOOP;
END
$$;
