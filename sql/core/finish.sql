-- The last steps of the install script.  Most walk the catalogue, so that no object is forgotten, and every
-- update runs them again.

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

-- pg_read_all_data needs no grant.  So every table has row-level security, and no view lends its owner's rights.
DO $$
DECLARE
	exposed record;
BEGIN
	FOR exposed IN
		SELECT oid::regclass AS name, relkind
		FROM pg_class
		WHERE relnamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace)
			AND ((relkind = 'r' AND NOT relrowsecurity) OR (relkind = 'v' AND 'security_invoker=true' <> ALL (coalesce(reloptions, '{}'))))
	LOOP
		IF exposed.relkind = 'r' THEN
			EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', exposed.name);
		ELSE
			EXECUTE format('ALTER VIEW %s SET (security_invoker = true)', exposed.name);
		END IF;
	END LOOP;
END
$$;

-- Nor does pg_write_all_data, whose members could change any row that they see, and so grant themselves a
-- workspace.  These policies hold them to what writers may do, and cost other roles nothing.
DO $$
DECLARE
	closed record;
BEGIN
	FOR closed IN
		SELECT pg_class.oid::regclass AS name, command, policy, clause
		FROM pg_class, (VALUES
			('INSERT', 'no_blanket_insert', 'WITH CHECK'), ('UPDATE', 'no_blanket_update', 'USING'), ('DELETE', 'no_blanket_delete', 'USING')
		) AS commands (command, policy, clause)
		WHERE relnamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace)
			AND EXISTS (SELECT FROM pg_policy WHERE polrelid = pg_class.oid)
			AND NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = pg_class.oid AND polname = policy)
			AND NOT CASE command
				WHEN 'DELETE' THEN has_table_privilege('crabtel_writer', pg_class.oid, command)
				ELSE has_any_column_privilege('crabtel_writer', pg_class.oid, command)
			END
	LOOP
		EXECUTE format(
			'CREATE POLICY %I ON %s AS RESTRICTIVE FOR %s TO pg_write_all_data %s (crabtel_private.is_admin())',
			closed.policy, closed.name, closed.command, closed.clause
		);
	END LOOP;
END
$$;

-- A user who may set session_replication_role could turn off the guards and the audit.  These triggers fire
-- exactly when the others do not.  There are two, since the setting can be changed within a statement.
DO $$
DECLARE
	guarded regclass;
BEGIN
	FOR guarded IN
		SELECT DISTINCT tgrelid
		FROM pg_trigger
		JOIN pg_class ON pg_class.oid = tgrelid
		WHERE relnamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace) AND relkind = 'r' AND tgenabled = 'O'
	LOOP
		EXECUTE format($ddl$
			CREATE OR REPLACE TRIGGER keep_row_triggers AFTER INSERT OR UPDATE OR DELETE ON %1$s
			FOR EACH ROW WHEN (NOT crabtel_private.may_skip_triggers()) EXECUTE FUNCTION crabtel_private.refuse(%2$L);

			CREATE OR REPLACE TRIGGER keep_statement_triggers AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON %1$s
			WHEN (NOT crabtel_private.may_skip_triggers()) EXECUTE FUNCTION crabtel_private.refuse(%2$L);

			ALTER TABLE %1$s ENABLE REPLICA TRIGGER keep_row_triggers, ENABLE REPLICA TRIGGER keep_statement_triggers
		$ddl$, guarded, format('only a superuser may change %s while session_replication_role is "replica"', guarded));
	END LOOP;
END
$$;

-- These settings change how text is read or written, the text of a function included.  They must not sway a
-- guard, the audit, or what runs as the owner.  begin_as_owner() pins the same.
DO $$
DECLARE
	pin record;
BEGIN
	FOR pin IN
		SELECT oid::regprocedure AS routine, name, value
		FROM pg_proc, (VALUES
			('array_nulls', 'on'), ('bytea_output', 'hex'), ('DateStyle', 'ISO, MDY'), ('extra_float_digits', '1'),
			('IntervalStyle', 'postgres'), ('quote_all_identifiers', 'off'), ('standard_conforming_strings', 'on'),
			('TimeZone', 'UTC')
		) AS pinned (name, value)
		WHERE pronamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace)
			AND probin IS NULL AND (prosecdef OR prorettype = 'trigger'::regtype)
		ORDER BY oid, name COLLATE "C"
	LOOP
		EXECUTE format('ALTER ROUTINE %s SET %I = %L', pin.routine, pin.name, pin.value);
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
