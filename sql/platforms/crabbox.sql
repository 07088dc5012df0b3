-- Kind crabbox: a coordinator's leases and runs, into ours.  What has not changed is not written.
--
-- An item is first compared with its row without a lock, since most bring nothing new.  If one does, the
-- row is locked and read again, so that a change that someone has made meanwhile is kept.

-- Lock a lease or a run; false if it is gone.  A poll does not wait: it gets false, and the next poll catches up.
CREATE FUNCTION crabtel_private.lock_listed_row(origin crabtel_private.origin, target regclass, id text) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
	is_locked boolean;
BEGIN
	EXECUTE format(
		'SELECT true FROM %s WHERE id = $1 AND workspace_id = $2 FOR NO KEY UPDATE %s',
		target, CASE WHEN origin.sender = 'source' THEN 'SKIP LOCKED' END
	)
	INTO is_locked USING id, origin.workspace_id;
	RETURN is_locked IS TRUE;
END
$$;

CREATE FUNCTION crabtel_private.is_listed_run(item jsonb) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN item ?| '{startedAt,command,leaseID}' OR starts_with(item ->> 'id', 'run_');

-- Only a source lets the server connect, and only within its networks.  An admin may pipe in hosts,
-- which are not contacted.  A lease whose host someone has typed in, without networks, is left alone.
CREATE FUNCTION crabtel_private.with_listed_ssh(lease crabtel.leases, origin crabtel_private.origin, item jsonb)
RETURNS crabtel.leases
LANGUAGE plpgsql STABLE AS $$
DECLARE
	given CONSTANT jsonb := (SELECT options FROM crabtel.sources WHERE name = origin.source AND origin.sender = 'source');
	names CONSTANT jsonb := jsonb_build_object('id', item ->> 'id', 'slug', item ->> 'slug');
	-- As the table will have it, or every poll would see a change.
	host CONSTANT text := nullif(btrim(item ->> 'host', E'[] \t\r\n'), '');
BEGIN
	IF origin.sender = 'writer' OR lease.ssh_jump_lease IS NOT NULL OR (
		lease.host IS NOT NULL
		AND (lease.ssh_allowed_networks = '{}' OR (lease.ssh_allowed_networks IS NOT NULL AND given IS NOT NULL)) IS NOT TRUE
	) THEN
		RETURN lease;
	END IF;

	-- A key that was trusted on first use holds for as long as the host does.
	lease.ssh_host_key := coalesce(
		substring(item ->> 'sshHostKey' FROM '(?:ssh|ecdsa)-\S+ \S+'), item ->> 'sshHostKey',
		CASE WHEN lease.host = host THEN lease.ssh_host_key END
	);
	lease.host := host;
	lease.ssh_port := coalesce((item -> 'sshPort')::integer, 22);
	lease.ssh_user := item ->> 'sshUser';
	lease.ssh_fallback_ports := nullif((ARRAY(SELECT jsonb_array_elements(item -> 'sshFallbackPorts')::integer))[:8], '{}');
	lease.ssh_key_path := crabtel_private.fill_path(given ->> 'ssh_key_path', names);
	lease.ssh_known_hosts_path := crabtel_private.fill_path(given ->> 'ssh_known_hosts_path', names);
	lease.ssh_allowed_networks := CASE
		WHEN lease.host IS NULL THEN NULL
		WHEN lease.ssh_key_path IS NULL OR lease.ssh_user = '<token>' THEN '{}'
		ELSE crabtel_private.allowed_networks(given)
	END;
	RETURN lease;
END
$$;

CREATE FUNCTION crabtel_private.with_listed_facts(lease crabtel.leases, origin crabtel_private.origin, item jsonb)
RETURNS crabtel.leases
LANGUAGE plpgsql STABLE AS $$
BEGIN
	lease.id := item ->> 'id';
	lease.workspace_id := origin.workspace_id;
	lease.provider := coalesce(item ->> 'provider', lease.provider);
	lease.labels := coalesce(lease.labels, '{}') || crabtel_private.labels_named(item, '{owner,org,class,serverType}');
	lease.created_at := coalesce(lease.created_at, crabtel_private.listed_time(item, 'createdAt'), origin.ts);
	lease.expires_at := crabtel_private.listed_time(item, 'expiresAt');

	-- As with UPDATE, a writer can only label or end a lease that has a host.
	IF origin.sender <> 'writer' OR lease.host IS NULL THEN
		lease.slug := coalesce(item ->> 'slug', lease.slug);
		lease.target := coalesce(lower(item ->> 'target'), lease.target, 'linux');
		lease.listed_by := CASE WHEN crabtel_private.speaks_for_source(origin) THEN origin.source ELSE lease.listed_by END;
	END IF;
	IF origin.sender <> 'writer' OR lease.host IS NULL OR item ->> 'state' <> 'active' THEN
		lease.state := coalesce(item ->> 'state', lease.state, 'active');
	END IF;

	-- "updatedAt" moves on after the end, so it only stands in for a missing "endedAt".
	lease.ended_at := CASE
		WHEN lease.state IN ('provisioning', 'active') THEN NULL
		WHEN crabtel_private.listed_time(item, 'endedAt') <= origin.ts THEN crabtel_private.listed_time(item, 'endedAt')
		ELSE coalesce(lease.ended_at, least(crabtel_private.listed_time(item, 'updatedAt'), origin.ts))
	END;
	RETURN lease;
END
$$;

-- The slug that a listed lease may have, or NULL.  Crabbox reuses slugs and lists the newest lease first, so
-- we may meet the new holder before we learn that the old one has ended.  The old one then loses the slug.
CREATE FUNCTION crabtel_private.claim_slug(origin crabtel_private.origin, lease crabtel.leases) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	holder crabtel.leases;
BEGIN
	SELECT * INTO holder
	FROM crabtel.leases
	WHERE workspace_id = lease.workspace_id AND slug = lease.slug AND ended_at IS NULL AND id <> lease.id;
	IF NOT FOUND OR lease.ended_at IS NOT NULL THEN
		RETURN lease.slug;
	ELSIF holder.created_at < lease.created_at AND holder.listed_by IS NOT DISTINCT FROM lease.listed_by
		AND (holder.host IS NULL OR (holder.ssh_allowed_networks IS NOT NULL AND lease.host IS NOT NULL))
	THEN
		IF crabtel_private.lock_listed_row(origin, 'crabtel.leases', holder.id) THEN
			UPDATE crabtel.leases SET slug = NULL WHERE id = holder.id AND slug = lease.slug;
			RETURN lease.slug;
		END IF;
	END IF;
	RETURN NULL;
END
$$;

-- Returns false if the lease was taken for new, and someone else has inserted it meanwhile.
CREATE FUNCTION crabtel_private.save_listed_lease(lease crabtel.leases, is_new boolean) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	IF is_new THEN
		INSERT INTO crabtel.leases VALUES (lease.*) ON CONFLICT (id) DO NOTHING;
		RETURN FOUND;
	END IF;

	UPDATE crabtel.leases
	SET slug = lease.slug, provider = lease.provider, target = lease.target, state = lease.state, labels = lease.labels,
		host = lease.host, ssh_port = lease.ssh_port, ssh_user = lease.ssh_user, ssh_key_path = lease.ssh_key_path,
		ssh_host_key = lease.ssh_host_key, ssh_fallback_ports = lease.ssh_fallback_ports,
		ssh_known_hosts_path = lease.ssh_known_hosts_path, ssh_allowed_networks = lease.ssh_allowed_networks,
		updated_at = lease.updated_at, expires_at = lease.expires_at, ended_at = lease.ended_at,
		listed_by = lease.listed_by
	WHERE id = lease.id;
	RETURN true;
END
$$;

CREATE FUNCTION crabtel_private.store_listed_lease(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	known crabtel.leases;
	listed crabtel.leases;
	samples crabtel.lease_samples[];
	alive crabtel.sandboxes;
	is_locked boolean := false;
BEGIN
	-- One turn to compare, one more if another writer inserts it first, and one with the lock.
	FOR turn IN 1..3 LOOP
		SELECT * INTO known FROM crabtel.leases WHERE id = item ->> 'id';
		IF known.workspace_id <> origin.workspace_id THEN
			RETURN 'a lease in another workspace has this id';
		END IF;

		listed := crabtel_private.with_listed_ssh(crabtel_private.with_listed_facts(known, origin, item), origin, item);
		EXIT WHEN origin.sender = 'source' AND listed.ended_at IS NOT NULL AND (
			listed IS NOT DISTINCT FROM known
			OR (known.id IS NULL AND listed.ended_at < crabtel_private.cutoff('leases', origin.workspace_id))
		);

		samples := coalesce(samples, ARRAY(
			SELECT parsed
			FROM jsonb_path_query(jsonb_build_array(item -> 'telemetryHistory', item -> 'telemetry'), '$[*][*]') AS sample,
				crabtel_private.parse_sample(NULL::crabtel.lease_samples, listed.id, sample) AS parsed
			WHERE crabtel_private.is_news_to_ring(
				origin, parsed.captured_at, ARRAY(SELECT captured_at FROM crabtel.lease_samples WHERE lease_id = listed.id ORDER BY 1)
			)
		));
		EXIT WHEN listed IS NOT DISTINCT FROM known AND cardinality(samples) = 0;

		IF known.id IS NOT NULL AND NOT is_locked THEN
			is_locked := crabtel_private.lock_listed_row(origin, 'crabtel.leases', known.id);
			CONTINUE WHEN is_locked;
			EXIT;
		END IF;

		listed.slug := crabtel_private.claim_slug(origin, listed);
		IF listed IS DISTINCT FROM known THEN
			listed.updated_at := coalesce(crabtel_private.listed_time(item, 'updatedAt'), origin.ts);
			BEGIN
				CONTINUE WHEN NOT crabtel_private.save_listed_lease(listed, known.id IS NULL);
			EXCEPTION WHEN check_violation THEN
				RETURN '"state", "host", a port or "sshHostKey" is not what a lease can have';
			END;
		END IF;
		INSERT INTO crabtel.lease_samples SELECT * FROM unnest(samples);
		EXIT;
	END LOOP;

	-- A listed lease is billed even while its box says nothing.  Its sandbox stays without a source.
	IF listed.state = 'active' THEN
		alive.id := listed.id;
		alive.status := 'running';
		PERFORM crabtel_private.mirror_sandbox((origin.workspace_id, 'ingest', 'writer', origin.ts), alive, yields => true);
	END IF;
	RETURN NULL;
END
$$;

-- Would the ring keep a sample of this instant?  "ring" has the times of its samples, oldest first.  A polled
-- sample without a usable time has been dated now.  It is skipped, or every poll would store it again.
CREATE FUNCTION crabtel_private.is_news_to_ring(origin crabtel_private.origin, instant timestamptz, ring timestamptz[])
RETURNS boolean
LANGUAGE sql
RETURN array_position(ring, instant) IS NULL
	AND (instant > ring[1] OR cardinality(ring) < crabtel_private.setting('ring_size')::integer)
	AND (origin.sender <> 'source' OR instant NOT BETWEEN now() AND clock_timestamp());

CREATE FUNCTION crabtel_private.with_listed_outcome(run crabtel.runs, origin crabtel_private.origin, item jsonb)
RETURNS crabtel.runs
LANGUAGE plpgsql AS $$
BEGIN
	run.id := item ->> 'id';
	run.workspace_id := origin.workspace_id;
	run.listed_by := coalesce(run.listed_by, origin.source);
	run.lease_id := coalesce(item ->> 'leaseID', run.lease_id);
	run.command := coalesce(nullif(ARRAY(SELECT jsonb_array_elements_text(item -> 'command')), '{}'), run.command, '{}');
	run.label := coalesce(item ->> 'label', run.label);
	run.started_at := coalesce(crabtel_private.listed_time(item, 'startedAt'), run.started_at, origin.ts);
	run.start_snapshot := coalesce(crabtel_private.clean_sample(item #> '{telemetry,start}'), run.start_snapshot);
	run.end_snapshot := coalesce(crabtel_private.clean_sample(item #> '{telemetry,end}'), run.end_snapshot);

	-- A run that has ended stays so.
	run.state := coalesce(nullif(item ->> 'state', 'running'), run.state, 'running');
	IF item ->> 'state' IS DISTINCT FROM 'running' THEN
		run.exit_code := coalesce((item -> 'exitCode')::integer, run.exit_code);
		run.ended_at := coalesce(
			crabtel_private.listed_time(item, 'endedAt'), run.started_at + (item -> 'durationMs')::bigint * interval '1 ms',
			run.ended_at
		);
	END IF;
	RETURN run;
END
$$;

-- It takes the same turns as store_listed_lease().
CREATE FUNCTION crabtel_private.store_listed_run(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	known crabtel.runs;
	listed crabtel.runs;
	samples crabtel.run_samples[];
	is_locked boolean := false;
BEGIN
	FOR turn IN 1..3 LOOP
		SELECT * INTO known FROM crabtel.runs WHERE id = item ->> 'id';
		listed := crabtel_private.with_listed_outcome(known, origin, item);
		IF known.workspace_id <> origin.workspace_id
			OR origin.workspace_id <> (SELECT workspace_id FROM crabtel.leases WHERE id = listed.lease_id)
		THEN
			RETURN 'the run or its lease is in another workspace';
		ELSIF listed.state NOT IN ('running', 'succeeded', 'failed') THEN
			RETURN '"state" is not running, succeeded or failed';
		END IF;
		EXIT WHEN origin.sender = 'source' AND listed.ended_at IS NOT NULL AND (
			listed IS NOT DISTINCT FROM known
			OR (known.id IS NULL AND listed.ended_at < crabtel_private.cutoff('runs', origin.workspace_id))
		);

		samples := coalesce(samples, ARRAY(
			SELECT parsed
			FROM jsonb_path_query(item #> '{telemetry,samples}', '$[*]') AS sample,
				crabtel_private.parse_sample(NULL::crabtel.run_samples, listed.id, sample) AS parsed
			WHERE crabtel_private.is_news_to_ring(
				origin, parsed.captured_at, ARRAY(SELECT captured_at FROM crabtel.run_samples WHERE run_id = listed.id ORDER BY 1)
			)
		));
		EXIT WHEN listed IS NOT DISTINCT FROM known AND cardinality(samples) = 0;

		IF known.id IS NULL THEN
			INSERT INTO crabtel.runs VALUES (listed.*) ON CONFLICT (id) DO NOTHING;
			CONTINUE WHEN NOT FOUND;
		ELSIF NOT is_locked THEN
			is_locked := crabtel_private.lock_listed_row(origin, 'crabtel.runs', known.id);
			CONTINUE WHEN is_locked;
			EXIT;
		ELSIF listed IS DISTINCT FROM known THEN
			UPDATE crabtel.runs
			SET lease_id = listed.lease_id, command = listed.command, label = listed.label, state = listed.state,
				exit_code = listed.exit_code, started_at = listed.started_at, ended_at = listed.ended_at,
				start_snapshot = listed.start_snapshot, end_snapshot = listed.end_snapshot, listed_by = listed.listed_by
			WHERE id = listed.id;
		END IF;
		INSERT INTO crabtel.run_samples SELECT * FROM unnest(samples);
		EXIT;
	END LOOP;
	RETURN NULL;
END
$$;

CREATE FUNCTION crabtel_private.store_crabbox_item(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE sql
RETURN CASE
	WHEN NOT item ? 'id' THEN '"id" is missing'
	WHEN crabtel_private.is_listed_run(item) THEN crabtel_private.store_listed_run(origin, item)
	ELSE crabtel_private.store_listed_lease(origin, item)
END;

-- "coverage" is "all" or "active".  A list of the active leases cannot tell of one that is being provisioned,
-- so that one is given until it expires.
CREATE FUNCTION crabtel_private.end_unlisted_leases(origin crabtel_private.origin, identities jsonb[], coverage text)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	unlisted text;
BEGIN
	IF coverage IS NULL OR NOT crabtel_private.speaks_for_source(origin) THEN
		RETURN;
	END IF;

	FOR unlisted IN
		SELECT id
		FROM crabtel.leases
		WHERE workspace_id = origin.workspace_id AND listed_by = origin.source AND ended_at IS NULL
			AND (coverage = 'all' OR state = 'active' OR coalesce(expires_at <= origin.ts, true))
		EXCEPT SELECT unnest(crabtel_private.listed_ids(identities, 'id'))
		ORDER BY 1
	LOOP
		CONTINUE WHEN NOT crabtel_private.lock_listed_row(origin, 'crabtel.leases', unlisted);
		UPDATE crabtel.leases
		SET state = CASE WHEN expires_at <= origin.ts THEN 'expired' ELSE 'released' END
		WHERE id = unlisted AND listed_by = origin.source AND ended_at IS NULL;
	END LOOP;
END
$$;
