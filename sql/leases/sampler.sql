-- What the sampler reads and writes.  It skips locked rows rather than wait for them.

-- The id of the lease that a reference stands for, or NULL if that cannot be reached.  See references.sql.
CREATE FUNCTION crabtel_private.bound_lease(name text, home text, bound_id text, bound_workspace text) RETURNS text
LANGUAGE sql STABLE
RETURN CASE WHEN name IS NOT NULL THEN (
	SELECT id
	FROM crabtel.leases
	WHERE workspace_id = coalesce(bound_workspace, home)
		AND (id = coalesce(bound_id, name) OR (slug = name AND num_nulls(bound_id, bound_workspace) > 0))
		AND crabtel_private.is_reachable(state, host, ssh_allowed_networks)
	ORDER BY id = name DESC
	LIMIT 1
) END;

CREATE VIEW crabtel_private.lease_hosts AS
WITH route AS (
	SELECT
		id, host, ssh_port || ssh_fallback_ports AS ports, ssh_user, ssh_key_path,
		ssh_passphrase_path, ssh_known_hosts_path, ssh_host_key, ssh_allowed_networks,
		target = 'linux' AS is_sampled,
		ssh_jump_lease,
		crabtel_private.bound_lease(ssh_jump_lease, workspace_id, bound_lease_id, bound_workspace_id) AS jump_lease_id,
		created_at
	FROM crabtel.leases
	WHERE crabtel_private.is_reachable(state, host, ssh_allowed_networks)
)
SELECT
	*,
	coalesce(jump_lease_id, ssh_jump_lease) AS jump_lease,
	ROW(
		created_at, host, ports, ssh_user, ssh_key_path, ssh_passphrase_path, ssh_known_hosts_path,
		ssh_jump_lease, jump_lease_id, ssh_allowed_networks
	)::text AS digest
FROM route;

-- Pin a key trusted on first use, unless the lease has changed since we connected.
CREATE FUNCTION crabtel_private.record_host_key(lease_id text, seen_digest text, host_key text)
RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	-- The change is audited.  Rather than wait for that, the worker tries again later.
	BEGIN
		LOCK crabtel.audit_log IN ROW EXCLUSIVE MODE NOWAIT;
	EXCEPTION WHEN lock_not_available THEN
		RETURN;
	END;

	UPDATE crabtel.leases
	SET ssh_host_key = host_key
	WHERE id = (SELECT id FROM crabtel.leases WHERE id = lease_id FOR NO KEY UPDATE SKIP LOCKED)
		AND ssh_host_key IS NULL
		AND seen_digest = (SELECT digest FROM crabtel_private.lease_hosts WHERE id = lease_id);
END
$$;

-- Lock the leases that are free, and return their places in the array.
CREATE FUNCTION crabtel_private.claim_leases(ids text[]) RETURNS TABLE (place bigint)
LANGUAGE plpgsql AS $$
BEGIN
	RETURN QUERY
	SELECT wanted.place
	FROM unnest(ids) WITH ORDINALITY AS wanted (id, place)
	CROSS JOIN LATERAL (
		SELECT FROM crabtel.leases WHERE leases.id = wanted.id FOR NO KEY UPDATE SKIP LOCKED
	) AS claimed;
END
$$;

-- A NULL code means that the lease is well again.
CREATE FUNCTION crabtel_private.set_lease_error(lease text, new_code text, new_message text)
RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	IF new_code IS NULL THEN
		DELETE FROM crabtel_private.lease_errors WHERE lease_id = lease;
	ELSE
		INSERT INTO crabtel_private.lease_errors VALUES (lease, new_code, new_message)
		ON CONFLICT (lease_id) DO UPDATE SET code = new_code, message = new_message;
	END IF;
END
$$;

-- The runs that want a sample taken at an instant.  One much after the end would say nothing.
CREATE FUNCTION crabtel_private.runs_open_at(instant timestamptz) RETURNS SETOF crabtel.runs
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT *
	FROM crabtel.runs
	WHERE (ended_at IS NULL OR (ended_at > instant - interval '10 s' AND end_snapshot IS NULL))
		-- The lease may have moved, or its id may be another workspace's by now.
		AND workspace_id = (SELECT leases.workspace_id FROM crabtel.leases WHERE leases.id = lease_id);
END;

CREATE VIEW crabtel_private.leases_with_open_runs AS
SELECT
	lease_id,
	max(coalesce(ended_at, CASE WHEN start_snapshot IS NULL THEN started_at END)) AS snapshot_wanted_at
FROM crabtel_private.runs_open_at(now())
WHERE lease_id IS NOT NULL
GROUP BY lease_id;

-- Lock the open runs of leases, and return the places of the leases whose runs were all free.
CREATE FUNCTION crabtel_private.claim_runs(lease_ids text[]) RETURNS TABLE (place bigint)
LANGUAGE plpgsql AS $$
BEGIN
	RETURN QUERY
	SELECT wanted.place
	FROM unnest(lease_ids) WITH ORDINALITY AS wanted (id, place)
	WHERE true = ALL (
		SELECT EXISTS (SELECT FROM crabtel.runs WHERE runs.id = run.id FOR NO KEY UPDATE SKIP LOCKED)
		FROM crabtel_private.runs_open_at(now()) AS run
		WHERE run.lease_id = wanted.id
	);
END
$$;

-- Copy lease samples to the runs that they belong to.  The first one after a run's end closes it.
CREATE FUNCTION crabtel_private.feed_runs(batch crabtel.lease_samples[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	pair record;
	copy crabtel.run_samples;
	copies crabtel.run_samples[];
BEGIN
	FOR pair IN
		SELECT run.id AS run_id, sample, sample.captured_at >= run.ended_at AS is_after_end
		FROM unnest(batch) AS sample
		CROSS JOIN LATERAL (
			SELECT runs.id, runs.ended_at
			FROM crabtel_private.runs_open_at(sample.captured_at) AS open_run
			JOIN crabtel.runs USING (id)
			WHERE open_run.lease_id = sample.lease_id AND open_run.started_at <= sample.captured_at
			FOR NO KEY UPDATE OF runs SKIP LOCKED
		) AS run
		ORDER BY sample.captured_at
	LOOP
		copy := pair.sample;
		copy.run_id := pair.run_id;

		IF pair.is_after_end THEN
			UPDATE crabtel.runs
			SET end_snapshot = crabtel_private.sample_json(copy)
			WHERE id = copy.run_id AND end_snapshot IS NULL;
			CONTINUE WHEN NOT FOUND;
		END IF;
		copies := copies || copy;
	END LOOP;

	INSERT INTO crabtel.run_samples SELECT * FROM unnest(copies);
END
$$;
