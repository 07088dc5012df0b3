-- The last steps of the install script.

REVOKE ALL ON ALL ROUTINES IN SCHEMA crabtel, crabtel_private FROM PUBLIC;

DO $$
DECLARE
	problem record;
BEGIN
	FOR problem IN SELECT * FROM crabtel_private.server_checks WHERE hint IS NOT NULL LOOP
		RAISE WARNING USING MESSAGE = problem.detail, HINT = problem.hint;
	END LOOP;
END
$$;
