-- Tokens for the portal and the API, and browsers' sessions.  Only hashes are kept.

CREATE TABLE crabtel_private.tokens (
	id text PRIMARY KEY DEFAULT 'tok_' || right(gen_random_uuid()::text, 12),
	member regrole NOT NULL,
	label text CONSTRAINT label_has_at_most_255_bytes CHECK (octet_length(label) <= 255),
	created_at timestamptz NOT NULL DEFAULT now(),
	expires_at timestamptz,
	hash text NOT NULL UNIQUE,
	write_only boolean NOT NULL DEFAULT false,
	scopes text[]
);

CALL crabtel_private.restrict_rows('crabtel_private.tokens', $$pg_has_role(member, 'USAGE')$$);
SELECT pg_extension_config_dump(
	'crabtel_private.tokens', 'WHERE member::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_roles)'
);

CREATE TRIGGER announce AFTER DELETE OR TRUNCATE ON crabtel_private.tokens
EXECUTE FUNCTION crabtel_private.announce_change();

CREATE VIEW crabtel.tokens WITH (security_invoker) AS
SELECT id, member, label, created_at, expires_at, coalesce(expires_at <= now(), false) AS expired, write_only, scopes
FROM crabtel_private.tokens;
COMMENT ON VIEW crabtel.tokens IS 'The tokens that have not been revoked';

-- A sender's token tends to lie about, and an admin's opens every workspace.
CREATE VIEW crabtel_private.token_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'token ' || id,
	format(
		'%s of role %s has no scopes, so it can %s', coalesce('"' || label || '"', 'a token'), member,
		CASE WHEN write_only THEN 'send every kind, and end leases with a list' ELSE 'read and write in every workspace' END
	),
	format('Make one with create_token(..., scopes => ...), then run crabtel.revoke_token(%L).', id)
FROM crabtel.tokens
WHERE scopes IS NULL AND NOT expired AND (write_only OR pg_has_role(member, 'crabtel_admin', 'USAGE'))
ORDER BY created_at, id
LIMIT 20;

CREATE FUNCTION crabtel_private.hash_token(token text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN encode(sha256(textsend(token)), 'hex');

CREATE FUNCTION crabtel_private.new_token(member regrole, valid_for interval, write_only boolean) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	is_superuser CONSTANT boolean := (SELECT rolsuper FROM pg_roles WHERE oid = member);
BEGIN
	IF is_superuser IS NULL THEN
		RAISE undefined_object USING MESSAGE = 'a token needs a role that exists';
	ELSIF is_superuser THEN
		RAISE insufficient_privilege USING
			MESSAGE = format('role %s is a superuser, and cannot have a token', member),
			HINT = 'Make one for crabtel_admin, or for a role with the workspaces that it needs.';
	ELSIF NOT pg_has_role(member, 'crabtel_reader', 'USAGE') THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('role %s has no crabtel role, so its token could do nothing', member),
			HINT = format('GRANT crabtel_reader TO %s, and give it a workspace.', member);
	ELSIF write_only AND NOT pg_has_role(member, 'crabtel_writer', 'USAGE') THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('role %s cannot write, so a write-only token could do nothing', member),
			HINT = format('GRANT crabtel_writer TO %s.', member);
	ELSIF now() + valid_for <= now() THEN
		RAISE invalid_parameter_value USING MESSAGE = 'valid_for must be positive';
	END IF;

	-- 244 bits from the server's strong random source.
	RETURN 'crb_' || replace(gen_random_uuid()::text || gen_random_uuid()::text, '-', '');
END
$$;

CREATE FUNCTION crabtel_private.checked_scope(scope text) RETURNS text
LANGUAGE c IMMUTABLE AS 'MODULE_PATHNAME', 'crabtel_checked_scope';

CREATE FUNCTION crabtel_private.check_scopes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	NEW.scopes := ARRAY(SELECT DISTINCT crabtel_private.checked_scope(scope) COLLATE "C" FROM unnest(NEW.scopes) AS scope ORDER BY 1);
	IF NEW.scopes = '{}' THEN
		RAISE invalid_parameter_value USING
			MESSAGE = 'a token with an empty list of scopes could do nothing',
			HINT = 'Name a scope, or leave scopes out for all that the role may do.';
	ELSIF NEW.write_only AND 'read' = ANY (NEW.scopes) THEN
		RAISE invalid_parameter_value USING MESSAGE = 'a write-only token cannot have the scope read';
	END IF;
	RETURN NEW;
END
$$;

CREATE TRIGGER check_scopes BEFORE INSERT ON crabtel_private.tokens
FOR EACH ROW WHEN (NEW.scopes IS NOT NULL) EXECUTE FUNCTION crabtel_private.check_scopes();

CREATE FUNCTION crabtel.create_token(
	member regrole, valid_for interval DEFAULT NULL, label text DEFAULT NULL, write_only boolean DEFAULT false,
	scopes text[] DEFAULT NULL
) RETURNS text
LANGUAGE sql
BEGIN ATOMIC
	WITH made AS MATERIALIZED (
		SELECT crabtel_private.new_token(member, valid_for, write_only) AS token
	), stored AS (
		INSERT INTO crabtel_private.tokens (member, label, expires_at, hash, write_only, scopes)
		SELECT
			create_token.member, create_token.label, now() + valid_for, crabtel_private.hash_token(token),
			create_token.write_only, create_token.scopes
		FROM made
	)
	SELECT token FROM made;
END;
COMMENT ON FUNCTION crabtel.create_token IS 'Make a token that acts as a role, within its scopes; it is shown only this once';

CREATE FUNCTION crabtel_private.require_token(is_found boolean) RETURNS void
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF NOT is_found THEN
		RAISE no_data_found USING MESSAGE = 'there is no such token', HINT = 'Give an id from crabtel.tokens.';
	END IF;
END
$$;

CREATE FUNCTION crabtel.revoke_token(token text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	WITH revoked AS (
		DELETE FROM crabtel_private.tokens WHERE id = token OR hash = crabtel_private.hash_token(token) RETURNING id
	)
	SELECT crabtel_private.require_token(count(*) > 0) FROM revoked;
END;
COMMENT ON FUNCTION crabtel.revoke_token IS 'End a token, given by its id or itself, with its sessions and streams';

-- Not dumped: after a restore people log in again.
CREATE TABLE crabtel_private.sessions (
	hash text PRIMARY KEY,
	token_id text NOT NULL REFERENCES crabtel_private.tokens ON DELETE CASCADE,
	expires_at timestamptz NOT NULL
);
CREATE INDEX sessions_by_token ON crabtel_private.sessions (token_id, expires_at);
ALTER TABLE crabtel_private.sessions ENABLE ROW LEVEL SECURITY;

-- A role may have been dropped, or made a superuser, since it got its token.
CREATE VIEW crabtel_private.credentials AS
WITH usable AS NOT MATERIALIZED (
	SELECT id, member, hash, write_only, scopes
	FROM crabtel_private.tokens
	WHERE coalesce(expires_at > now(), true)
		AND (SELECT NOT rolsuper AND pg_has_role(oid, 'crabtel_reader', 'USAGE') FROM pg_roles WHERE oid = member)
)
SELECT hash, false AS is_session, member::oid, write_only, scopes FROM usable
UNION ALL
SELECT sessions.hash, true, member::oid, write_only, scopes
FROM crabtel_private.sessions
JOIN usable ON usable.id = token_id
WHERE sessions.expires_at > now();

-- "default" for a role that has it, as an admin does, or that has none; else its first.
CREATE FUNCTION crabtel_private.home_workspace(role oid) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
	IF crabtel_private.may_use_workspace(role, 'default') THEN
		RETURN 'default';
	END IF;
	RETURN (SELECT coalesce(min(workspace_id), 'default') FROM crabtel_private.granted_workspaces(role));
END
$$;

CREATE FUNCTION crabtel_private.authenticate(secret_hash text, by_session boolean)
RETURNS TABLE (member oid, home_workspace text, is_write_only boolean, scopes text[])
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT member, crabtel_private.home_workspace(member), write_only, scopes
	FROM crabtel_private.credentials
	WHERE hash = secret_hash AND is_session = by_session;
END;

-- Returns for how many seconds it is good.  A token keeps its newest hundred.
CREATE FUNCTION crabtel_private.open_session(token_hash text, session_hash text) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
	token CONSTANT text := (SELECT id FROM crabtel_private.tokens WHERE hash = token_hash);
	lifetime CONSTANT interval := interval '7 days';
BEGIN
	INSERT INTO crabtel_private.sessions VALUES (session_hash, token, now() + lifetime);
	DELETE FROM crabtel_private.sessions
	WHERE hash IN (
		SELECT hash FROM crabtel_private.sessions WHERE token_id = token ORDER BY expires_at DESC OFFSET 100
	);
	RETURN extract(epoch FROM lifetime)::bigint;
END
$$;

CREATE FUNCTION crabtel_private.close_session(session_hash text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	DELETE FROM crabtel_private.sessions WHERE hash = session_hash;
END;

GRANT SELECT ON crabtel.tokens TO crabtel_reader;
GRANT SELECT ON crabtel_private.token_checks TO crabtel_reader;
GRANT INSERT, DELETE ON crabtel_private.tokens TO crabtel_admin;
GRANT EXECUTE ON FUNCTION
	crabtel.create_token, crabtel.revoke_token,
	crabtel_private.hash_token, crabtel_private.new_token, crabtel_private.require_token
TO crabtel_admin;
