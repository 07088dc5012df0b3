-- How writers get hold of sandboxes without waiting.  src/storage/common/contention.c has the reasons.

-- What a writer could not apply, because another transaction held its sandbox, or for a span its key.
-- "entry" is a row of that kind.  storage/deferred_writes.sql applies these.
CREATE TABLE crabtel_private.deferred_writes (
	workspace_id text NOT NULL,
	sandbox_id text NOT NULL,
	kind text NOT NULL,
	entry jsonb NOT NULL,
	deferred_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX deferred_writes_in_order ON crabtel_private.deferred_writes (workspace_id, sandbox_id, deferred_at);

CALL crabtel_private.restrict_rows('crabtel_private.deferred_writes');
SELECT pg_extension_config_dump('crabtel_private.deferred_writes', '');

CREATE FUNCTION crabtel_private.apply_at_commit(workspace text) RETURNS void
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'crabtel_apply_at_commit';

CREATE FUNCTION crabtel_private.is_being_written(target regclass, VARIADIC key "any") RETURNS boolean
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'crabtel_is_being_written';

CREATE FUNCTION crabtel_private.defer_write(workspace text, sandbox text, kind text, entry anyelement) RETURNS void
LANGUAGE plpgsql SET extra_float_digits = 1 AS $$
BEGIN
	INSERT INTO crabtel_private.deferred_writes VALUES (workspace, sandbox, kind, to_jsonb(entry));
	PERFORM crabtel_private.apply_at_commit(workspace);
END
$$;

CREATE TYPE crabtel_private.sandbox_key AS (workspace_id text, sandbox_id text);

CREATE TYPE crabtel_private.new_sandbox AS (workspace_id text, sandbox_id text, agent_id text, created_at timestamptz);

-- Create those that are missing, and return those that could not be: another transaction is creating them.
CREATE FUNCTION crabtel_private.create_sandboxes(wanted crabtel_private.new_sandbox[])
RETURNS crabtel_private.new_sandbox[]
LANGUAGE plpgsql AS $$
DECLARE
	missing crabtel_private.new_sandbox[] := crabtel_private.missing_sandboxes(wanted);
BEGIN
	IF missing = '{}' THEN
		RETURN missing;
	END IF;

	PERFORM crabtel_private.apply_at_commit(workspace_id) FROM (SELECT DISTINCT workspace_id FROM unnest(missing)) AS written;
	IF crabtel_private.insert_sandboxes(missing) = cardinality(missing) THEN
		RETURN '{}'::crabtel_private.new_sandbox[];
	END IF;
	RETURN crabtel_private.missing_sandboxes(missing);
END
$$;

CREATE FUNCTION crabtel_private.missing_sandboxes(wanted crabtel_private.new_sandbox[])
RETURNS crabtel_private.new_sandbox[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN ARRAY(
		SELECT seen
		FROM unnest(wanted) AS seen
		WHERE (SELECT true FROM crabtel.sandboxes WHERE (workspace_id, id) = (seen.workspace_id, seen.sandbox_id)) IS NULL
	);
END
$$;

-- Returns how many were inserted.  The timeout is for a rival that comes between the look and the insert.
CREATE FUNCTION crabtel_private.insert_sandboxes(missing crabtel_private.new_sandbox[]) RETURNS bigint
LANGUAGE plpgsql SET lock_timeout = '50ms' AS $$
DECLARE
	inserted bigint;
BEGIN
	INSERT INTO crabtel.sandboxes (workspace_id, id, agent_id, created_at)
	SELECT workspace_id, sandbox_id, agent_id, coalesce(created_at, now())
	FROM unnest(missing)
	WHERE NOT crabtel_private.is_being_written('crabtel.sandboxes', workspace_id, sandbox_id)
	ON CONFLICT DO NOTHING;
	GET DIAGNOSTICS inserted = ROW_COUNT;
	RETURN inserted;
EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
	RETURN 0;
END
$$;

-- Make sure that sandboxes will exist, and record their agents and first facts.  A locked row stays as it is.
CREATE FUNCTION crabtel_private.note_sandboxes(workspaces text[], ids text[], agents text[], times timestamptz[])
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	seen CONSTANT crabtel_private.new_sandbox[] := ARRAY(
		SELECT ROW(workspace, sandbox, max(agent), least(min(ts), now()))::crabtel_private.new_sandbox
		FROM unnest(workspaces, ids, agents, times) AS given (workspace, sandbox, agent, ts)
		GROUP BY workspace, sandbox
	);
	changed_in text[];
BEGIN
	PERFORM crabtel_private.defer_write(workspace_id, sandbox_id, 'sandbox', contended)
	FROM unnest(crabtel_private.create_sandboxes(seen)) AS contended;

	WITH changed AS (
		UPDATE crabtel.sandboxes
		SET agent_id = coalesce(told.agent_id, sandboxes.agent_id), created_at = least(told.created_at, sandboxes.created_at)
		FROM unnest(seen) AS told
		CROSS JOIN LATERAL (
			SELECT ctid
			FROM crabtel.sandboxes
			WHERE (workspace_id, id) = (told.workspace_id, told.sandbox_id)
				AND (told.created_at < created_at OR (told.agent_id IS NOT NULL AND agent_id IS DISTINCT FROM told.agent_id))
			FOR NO KEY UPDATE SKIP LOCKED
		) AS free
		WHERE sandboxes.ctid = free.ctid
		RETURNING sandboxes.workspace_id
	)
	SELECT array_agg(DISTINCT workspace_id) INTO changed_in FROM changed;
	PERFORM crabtel_private.apply_at_commit(workspace) FROM unnest(changed_in) AS workspace;
END
$$;

-- Lock these sandboxes until we commit, and return the others, whose writes must be deferred.  One that has
-- deferred writes already is among those, so that its writes stay in order.
CREATE FUNCTION crabtel_private.claim_sandboxes(wanted crabtel_private.sandbox_key[])
RETURNS crabtel_private.sandbox_key[]
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM crabtel_private.apply_at_commit(workspace_id) FROM (SELECT DISTINCT workspace_id FROM unnest(wanted)) AS written;

	RETURN ARRAY(
		SELECT key
		FROM unnest(wanted) AS key
		WHERE (
			SELECT true
			FROM crabtel_private.deferred_writes
			WHERE (workspace_id, sandbox_id) = (key.workspace_id, key.sandbox_id)
			LIMIT 1
		) OR (
			SELECT true
			FROM crabtel.sandboxes
			WHERE (workspace_id, id) = (key.workspace_id, key.sandbox_id)
			FOR NO KEY UPDATE SKIP LOCKED
		) IS NULL
	);
END
$$;

-- The rows of a log's batch whose sandboxes we now hold.  The others are deferred.
CREATE FUNCTION crabtel_private.claim_rows(kind text, batch anyarray) RETURNS anyarray
LANGUAGE plpgsql AS $$
DECLARE
	contended crabtel_private.sandbox_key[];
BEGIN
	PERFORM crabtel_private.note_sandboxes(array_agg(workspace_id), array_agg(sandbox_id), array_agg(agent_id), array_agg(ts))
	FROM unnest(batch)
	WHERE sandbox_id IS NOT NULL;

	contended := crabtel_private.claim_sandboxes(ARRAY(
		SELECT DISTINCT ROW(workspace_id, sandbox_id)::crabtel_private.sandbox_key FROM unnest(batch) WHERE sandbox_id IS NOT NULL
	));
	IF contended = '{}' THEN
		RETURN batch;
	END IF;

	PERFORM crabtel_private.defer_write(workspace_id, sandbox_id, kind, entry)
	FROM unnest(batch) AS entry
	WHERE ((workspace_id, sandbox_id) IN (SELECT * FROM unnest(contended))) IS TRUE;
	RETURN ARRAY(
		SELECT entry FROM unnest(batch) AS entry WHERE ((workspace_id, sandbox_id) IN (SELECT * FROM unnest(contended))) IS NOT TRUE
	);
END
$$;
