-- Tokens get scopes, and requests a warning.

--@ instead CREATE TABLE crabtel_private.tokens
ALTER TABLE crabtel_private.tokens ADD scopes text[];

--@ before CREATE FUNCTION crabtel_private.authenticate
DROP FUNCTION crabtel_private.authenticate;

--@ instead CREATE TYPE request
ALTER TYPE request ADD ATTRIBUTE warning text;

--@ before CREATE FUNCTION crabtel.create_token
ALTER FUNCTION crabtel.create_token RENAME TO create_token_without_scopes;

--@ after CREATE FUNCTION crabtel.create_token
-- Another argument makes it another function, so it is given the privileges that the old one has.
DO $$
DECLARE
	old_function CONSTANT oid := 'crabtel.create_token_without_scopes'::regproc;
	new_function CONSTANT oid := 'crabtel.create_token'::regproc;
	granted record;
BEGIN
	REVOKE ALL ON FUNCTION crabtel.create_token FROM PUBLIC;
	FOR granted IN SELECT grantee, is_grantable FROM pg_proc, aclexplode(proacl) WHERE oid = old_function AND grantee <> proowner LOOP
		EXECUTE format(
			'GRANT EXECUTE ON FUNCTION crabtel.create_token TO %s %s',
			CASE granted.grantee WHEN 0 THEN 'PUBLIC' ELSE granted.grantee::regrole::text END,
			CASE WHEN granted.is_grantable THEN 'WITH GRANT OPTION' END
		);
	END LOOP;

	-- The server takes all those grants for the extension's own, and pg_dump would leave the users' out.
	UPDATE pg_init_privs AS new
	SET initprivs = old.initprivs
	FROM pg_init_privs AS old
	WHERE (new.classoid, new.objoid) = ('pg_proc'::regclass, new_function)
		AND (old.classoid, old.objoid) = ('pg_proc'::regclass, old_function);

	-- The end of the update revokes from PUBLIC whatever is not in this list.
	PERFORM set_config(
		'crabtel_private.routines_before_update',
		(current_setting('crabtel_private.routines_before_update')::oid[] || new_function)::text, true
	);
END
$$;
DROP FUNCTION crabtel.create_token_without_scopes;

--@ run COMMENT ON FUNCTION crabtel.create_token
