\echo Use "CREATE EXTENSION crabtel" to load this file. \quit

-- Roles and schemas.
--
-- Users have no USAGE on crabtel_private, so they cannot name what is in it.  They reach it through
-- views and SQL-bodied functions, whose names are bound at install time, and through C.
--
-- A user's search_path must steer nothing.  So a PL/pgSQL function pins its own if it is a trigger or
-- users may execute it.  The others run only for the owner: in a worker, under begin_as_owner(), or
-- below a SECURITY DEFINER function, each of which has pinned it.

DO $$
DECLARE
	role_name text;
BEGIN
	IF NOT (
		SELECT owner.rolsuper
		FROM pg_namespace
		JOIN pg_roles AS owner ON owner.oid = nspowner
		WHERE nspname = 'crabtel'
	) THEN
		RAISE insufficient_privilege USING
			MESSAGE = 'schema "crabtel" exists and is not owned by a superuser',
			DETAIL = 'Its owner could replace objects that the workers use as a superuser.',
			HINT = 'Drop or rename the schema first.';
	END IF;

	-- Roles belong to the cluster, so another database may have made them.
	FOREACH role_name IN ARRAY ARRAY['crabtel_reader', 'crabtel_writer', 'crabtel_admin'] LOOP
		IF to_regrole(role_name) IS NULL THEN
			EXECUTE format('CREATE ROLE %I NOLOGIN', role_name);
		END IF;
	END LOOP;

	IF NOT pg_has_role('crabtel_writer', 'crabtel_reader', 'MEMBER') THEN
		GRANT crabtel_reader TO crabtel_writer;
	END IF;
	IF NOT pg_has_role('crabtel_admin', 'crabtel_writer', 'MEMBER') THEN
		GRANT crabtel_writer TO crabtel_admin;
	END IF;
END
$$;

CREATE SCHEMA crabtel_private;
COMMENT ON SCHEMA crabtel_private IS 'crabtel''s internals; no query should name them';

GRANT USAGE ON SCHEMA crabtel TO crabtel_reader;

CREATE FUNCTION crabtel_private.setting(name text) RETURNS text
LANGUAGE c STABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_setting';

CREATE FUNCTION crabtel_private.is_admin() RETURNS boolean
LANGUAGE sql STABLE PARALLEL SAFE
RETURN pg_has_role('crabtel_admin', 'USAGE');

-- A trigger that raises its argument as an error.
CREATE FUNCTION crabtel_private.refuse() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RAISE insufficient_privilege USING MESSAGE = TG_ARGV[0];
END
$$;

-- When a guard or the audit stands aside.  src/pg/session.c decides, and no user can sway it.
CREATE FUNCTION crabtel_private.is_expiring() RETURNS boolean
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_is_expiring';

CREATE FUNCTION crabtel_private.may_skip_triggers() RETURNS boolean
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_may_skip_triggers';

CREATE FUNCTION crabtel_private.announce_change() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_announce_change';

GRANT EXECUTE ON FUNCTION crabtel_private.setting, crabtel_private.is_admin TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.is_expiring, crabtel_private.may_skip_triggers TO crabtel_reader;
