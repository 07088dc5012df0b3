-- Leases: the boxes, how to reach them, and their latest samples.

CREATE TABLE crabtel.leases (
	id text PRIMARY KEY CONSTRAINT id_has_1_to_255_bytes CHECK (octet_length(id) BETWEEN 1 AND 255),
	slug text CONSTRAINT slug_has_1_to_255_bytes CHECK (octet_length(slug) BETWEEN 1 AND 255),
	workspace_id text NOT NULL DEFAULT 'default'
		CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	provider text,
	target text NOT NULL DEFAULT 'linux',
	state text NOT NULL DEFAULT 'active',
	host text,
	ssh_port integer DEFAULT 22 CONSTRAINT ssh_port_is_1_to_65535 CHECK (ssh_port BETWEEN 1 AND 65535),
	ssh_user text,
	ssh_key_path text,
	ssh_host_key text,
	labels jsonb NOT NULL DEFAULT '{}'
		CONSTRAINT labels_is_an_object CHECK (jsonb_typeof(labels) = 'object'),
	ssh_fallback_ports integer[]
		CONSTRAINT at_most_8_fallback_ports_of_1_to_65535 CHECK (
			cardinality(ssh_fallback_ports) <= 8
			AND array_position(ssh_fallback_ports, NULL) IS NULL
			AND 1 <= ALL (ssh_fallback_ports) AND 65535 >= ALL (ssh_fallback_ports)
		),
	ssh_passphrase_path text,
	ssh_known_hosts_path text,
	ssh_jump_lease text,
	created_at timestamptz NOT NULL DEFAULT now(),
	updated_at timestamptz NOT NULL DEFAULT now(),
	expires_at timestamptz,
	ended_at timestamptz,
	ssh_allowed_networks cidr[],
	listed_by text,
	bound_lease_id text,
	bound_workspace_id text,
	CONSTRAINT networks_cannot_be_checked_beyond_a_jump CHECK (ssh_jump_lease IS NULL OR ssh_allowed_networks IS NULL),
	CONSTRAINT times_are_finite CHECK (
		isfinite(created_at) AND isfinite(updated_at) AND isfinite(expires_at) AND isfinite(ended_at)
	)
);
COMMENT ON TABLE crabtel.leases IS 'The boxes; an active Linux one with a host is sampled over SSH';
COMMENT ON COLUMN crabtel.leases.state IS 'provisioning, active, released, expired or failed';
COMMENT ON COLUMN crabtel.leases.ssh_key_path IS 'Private key file, under crabtel.secret_dirs';
COMMENT ON COLUMN crabtel.leases.ssh_host_key IS '"type base64"; if NULL, set at first contact';
COMMENT ON COLUMN crabtel.leases.ssh_jump_lease IS 'Id or slug of the lease to connect through';
COMMENT ON COLUMN crabtel.leases.ssh_allowed_networks IS 'The host is contacted only within these; NULL for anywhere';
COMMENT ON COLUMN crabtel.leases.listed_by IS 'The source that mirrors it, if any';
COMMENT ON COLUMN crabtel.leases.bound_lease_id IS 'The lease that ssh_jump_lease stands for; NULL for any of that name in its own workspace';
COMMENT ON COLUMN crabtel.leases.bound_workspace_id IS 'The workspace of that lease; NULL until ssh_jump_lease has named one';

CREATE INDEX leases_listed ON crabtel.leases (workspace_id, listed_by) WHERE listed_by IS NOT NULL AND ended_at IS NULL;
CREATE INDEX leases_slug ON crabtel.leases (slug);
CREATE INDEX leases_ended ON crabtel.leases (workspace_id, ended_at) WHERE ended_at IS NOT NULL;
CREATE UNIQUE INDEX leases_one_live_slug_per_workspace ON crabtel.leases (workspace_id, slug)
WHERE ended_at IS NULL;

-- An empty list of networks marks a discovered host that is not to be contacted.
CREATE FUNCTION crabtel_private.is_reachable(state text, host text, networks cidr[]) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN state = 'active' AND host IS NOT NULL AND networks IS DISTINCT FROM '{}';

-- Checks what a CHECK could not explain, and tidies what people paste.
CREATE FUNCTION crabtel_private.sanitize_lease() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	host_key CONSTANT text[] := regexp_match(
		NEW.ssh_host_key,
		'(?:^|\s)(ssh-ed25519|ecdsa-sha2-nistp(?:256|384|521)|ssh-rsa)\s+([A-Za-z0-9+/]+=*)(?:\s|$)'
	);
BEGIN
	NEW.target := lower(NEW.target);
	NEW.host := nullif(btrim(NEW.host, E'[] \t\r\n'), '');
	NEW.ssh_port := coalesce(NEW.ssh_port, 22);

	IF NEW.state NOT IN ('provisioning', 'active', 'released', 'expired', 'failed') THEN
		RAISE check_violation USING
			MESSAGE = format('lease "%s" has the unknown state "%s"', NEW.id, NEW.state),
			HINT = 'Use provisioning, active, released, expired or failed.';
	ELSIF NEW.host !~ '^([A-Za-z0-9_.-]{1,253}|[0-9A-Fa-f]*:[0-9A-Fa-f]*:[0-9A-Fa-f:.]*(%[A-Za-z0-9_.-]+)?)$' THEN
		RAISE check_violation USING
			MESSAGE = format('host of lease "%s" is not a host name or an IP address', NEW.id),
			HINT = 'The user goes into ssh_user, and the port into ssh_port.';
	ELSIF '/' <> ANY (ARRAY[
		left(NEW.ssh_key_path, 1), left(NEW.ssh_passphrase_path, 1), left(NEW.ssh_known_hosts_path, 1)
	]) THEN
		-- Not a CHECK, whose error would print a key that was pasted in by mistake.
		RAISE check_violation USING
			MESSAGE = format('a file of lease "%s" is not given as an absolute path', NEW.id),
			HINT = 'Name a file on the database host, under crabtel.secret_dirs.';
	ELSIF NEW.ssh_host_key IS NOT NULL AND host_key IS NULL THEN
		RAISE check_violation USING
			MESSAGE = format('ssh_host_key of lease "%s" is not an Ed25519, ECDSA or RSA public key', NEW.id),
			HINT = 'Give "type base64", as ssh-keyscan prints it.';
	END IF;

	NEW.ssh_host_key := host_key[1] || ' ' || host_key[2];
	NEW.ended_at := CASE
		WHEN NEW.state NOT IN ('provisioning', 'active') THEN coalesce(NEW.ended_at, now())
	END;
	IF TG_OP = 'UPDATE' AND NEW.updated_at = OLD.updated_at THEN
		NEW.updated_at := now();
	END IF;
	RETURN NEW;
END
$$;

-- Only an admin can make the server connect anywhere.  Others may label or end a lease with a host.
CREATE FUNCTION crabtel_private.guard_lease() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	open_columns CONSTANT text[] := '{provider,state,labels,updated_at,expires_at,ended_at}'::text[];
	ssh_is_set CONSTANT boolean := OLD.host IS NOT NULL OR NEW.ssh_port <> 22 OR num_nonnulls(
		NEW.host, NEW.ssh_user, NEW.ssh_key_path, NEW.ssh_host_key, NEW.ssh_fallback_ports,
		NEW.ssh_passphrase_path, NEW.ssh_known_hosts_path, NEW.ssh_jump_lease, NEW.ssh_allowed_networks
	) > 0;
BEGIN
	IF ssh_is_set AND (
		to_jsonb(NEW) - open_columns IS DISTINCT FROM to_jsonb(OLD) - open_columns
		OR (NEW.state = 'active' AND OLD.state <> 'active')
	) THEN
		RAISE insufficient_privilege USING
			MESSAGE = format('permission denied to set up SSH for lease "%s"', coalesce(NEW.id, OLD.id)),
			DETAIL = 'Only crabtel_admin may set a host or SSH fields, or rename, activate or delete a lease that has them.';
	END IF;
	RETURN coalesce(NEW, OLD);
END
$$;

CREATE TRIGGER guard BEFORE INSERT OR UPDATE OR DELETE ON crabtel.leases
FOR EACH ROW WHEN (NOT crabtel_private.is_admin()) EXECUTE FUNCTION crabtel_private.guard_lease();

CREATE TRIGGER sanitize BEFORE INSERT OR UPDATE ON crabtel.leases
FOR EACH ROW EXECUTE FUNCTION crabtel_private.sanitize_lease();

CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON crabtel.leases
EXECUTE FUNCTION crabtel_private.announce_change();

CALL crabtel_private.restrict_rows('crabtel.leases');
SELECT pg_extension_config_dump('crabtel.leases', '');

CREATE TABLE crabtel.lease_samples (
	lease_id text,
	LIKE crabtel_private.sample,
	PRIMARY KEY (lease_id, captured_at)
);
COMMENT ON TABLE crabtel.lease_samples IS 'The newest crabtel.ring_size samples of each lease';

CALL crabtel_private.make_ring('lease_samples', 'leases');
CALL crabtel_private.restrict_rows(
	'crabtel.lease_samples', 'EXISTS (SELECT FROM crabtel.leases WHERE id = lease_id)'
);

-- Why a lease cannot be sampled at present.  Not dumped: the sampler finds out again.
CREATE TABLE crabtel_private.lease_errors (
	lease_id text PRIMARY KEY REFERENCES crabtel.leases ON DELETE CASCADE,
	code text NOT NULL,
	message text NOT NULL,
	since timestamptz NOT NULL DEFAULT now()
);
CALL crabtel_private.restrict_rows(
	'crabtel_private.lease_errors', 'EXISTS (SELECT FROM crabtel.leases WHERE id = lease_id)'
);

CREATE FUNCTION crabtel.lease_id(lease text) RETURNS text
LANGUAGE plpgsql STABLE PARALLEL SAFE SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	found_id text;
	live_matches bigint;
BEGIN
	IF EXISTS (SELECT FROM crabtel.leases WHERE id = lease) THEN
		RETURN lease;
	END IF;

	-- Slugs are used again once a lease has ended.
	SELECT id, count(*) FILTER (WHERE ended_at IS NULL) OVER ()
	INTO found_id, live_matches
	FROM crabtel.leases
	WHERE slug = lease
	ORDER BY ended_at DESC NULLS FIRST
	LIMIT 1;

	IF NOT FOUND THEN
		RAISE no_data_found USING
			MESSAGE = format('lease "%s" does not exist', lease),
			HINT = 'Give the id or slug of a lease in one of your workspaces.';
	ELSIF live_matches > 1 THEN
		RAISE too_many_rows USING
			MESSAGE = format('slug "%s" is in use in several workspaces', lease),
			HINT = 'Give the id of the lease.';
	END IF;
	RETURN found_id;
END
$$;
COMMENT ON FUNCTION crabtel.lease_id IS 'The id of the lease with this id or slug, or an error';

CREATE FUNCTION crabtel.record_sample(lease text, sample jsonb) RETURNS boolean
LANGUAGE sql
BEGIN ATOMIC
	WITH stored AS (
		INSERT INTO crabtel.lease_samples
		SELECT *
		FROM crabtel_private.parse_sample(NULL::crabtel.lease_samples, crabtel.lease_id(lease), sample)
		RETURNING lease_id
	)
	SELECT count(*) > 0 FROM stored;
END;
COMMENT ON FUNCTION crabtel.record_sample IS
	'Store a sample in Crabbox''s JSON; false if it has no usable figure';

GRANT INSERT, UPDATE, DELETE ON crabtel.leases TO crabtel_writer;
GRANT EXECUTE ON FUNCTION crabtel.lease_id, crabtel_private.is_reachable TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.record_sample TO crabtel_writer;
