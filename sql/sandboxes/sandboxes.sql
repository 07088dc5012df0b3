-- Sandboxes: what history is about.  One comes into being when it is first written to.

CREATE TABLE crabtel.sandboxes (
	workspace_id text NOT NULL DEFAULT 'default'
		CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	id text CONSTRAINT id_has_1_to_255_bytes CHECK (octet_length(id) BETWEEN 1 AND 255),
	template text CONSTRAINT template_has_at_most_255_bytes CHECK (octet_length(template) <= 255),
	status text CONSTRAINT status_has_at_most_255_bytes CHECK (octet_length(status) <= 255),
	vcpus double precision CONSTRAINT vcpus_is_0_to_1_million CHECK (vcpus BETWEEN 0 AND 1e6),
	memory_bytes bigint CONSTRAINT memory_is_not_negative CHECK (memory_bytes >= 0),
	parent_id text CONSTRAINT parent_id_has_at_most_255_bytes CHECK (octet_length(parent_id) <= 255),
	labels jsonb DEFAULT '{}' CONSTRAINT labels_is_an_object CHECK (jsonb_typeof(labels) = 'object'),
	agent_id text CONSTRAINT agent_id_has_at_most_255_bytes CHECK (octet_length(agent_id) <= 255),
	status_at timestamptz,
	last_event_at timestamptz,
	created_at timestamptz NOT NULL DEFAULT now(),
	pid integer CONSTRAINT pid_is_positive CHECK (pid > 0),
	via_lease text CONSTRAINT via_lease_has_1_to_255_bytes CHECK (octet_length(via_lease) BETWEEN 1 AND 255),
	pid_set_at timestamptz,
	pid_identity text,
	pid_state text
		CONSTRAINT pid_state_is_known CHECK (pid_state IN ('waiting', 'running', 'unreadable', 'gone')),
	pid_error text,
	listed_by text,
	first_egress_bytes bigint CONSTRAINT egress_is_not_negative CHECK (first_egress_bytes >= 0),
	first_egress_at timestamptz,
	bound_lease_id text,
	bound_workspace_id text,
	listed_at timestamptz,
	PRIMARY KEY (workspace_id, id)
) WITH (fillfactor = 90);
COMMENT ON TABLE crabtel.sandboxes IS 'What history is about; every lease is one too';
COMMENT ON COLUMN crabtel.sandboxes.status IS
	'Events set running, paused, hibernated, failed or deleted';
COMMENT ON COLUMN crabtel.sandboxes.status_at IS 'An event before this leaves the status alone';
COMMENT ON COLUMN crabtel.sandboxes.vcpus IS 'A change applies from then on; describe_sandbox() corrects the past';
COMMENT ON COLUMN crabtel.sandboxes.created_at IS 'The time of its first event, boot or sample, or what its list says';
COMMENT ON COLUMN crabtel.sandboxes.listed_at IS 'When a list last had it alive, to within a minute';
COMMENT ON COLUMN crabtel.sandboxes.pid IS 'The process to sample; only an admin sets it';
COMMENT ON COLUMN crabtel.sandboxes.via_lease IS 'Id or slug of the lease it runs on; NULL for the database host';
COMMENT ON COLUMN crabtel.sandboxes.pid_identity IS 'Boot id and start time, which tell it from a later process';
COMMENT ON COLUMN crabtel.sandboxes.pid_state IS 'waiting, running, unreadable or gone; set NULL to start over';
COMMENT ON COLUMN crabtel.sandboxes.listed_by IS 'The source that mirrors it, if any';
COMMENT ON COLUMN crabtel.sandboxes.first_egress_bytes IS 'What it had sent when it was first metered';
COMMENT ON COLUMN crabtel.sandboxes.bound_lease_id IS 'The lease that via_lease stands for; NULL for any of that name in its own workspace';
COMMENT ON COLUMN crabtel.sandboxes.bound_workspace_id IS 'The workspace of that lease; NULL until via_lease has named one';

CREATE INDEX sandboxes_by_id ON crabtel.sandboxes (id);
CREATE INDEX sandboxes_not_deleted ON crabtel.sandboxes (workspace_id, template, status)
WHERE status IS DISTINCT FROM 'deleted';
CREATE INDEX sandboxes_deleted ON crabtel.sandboxes (workspace_id, status_at) WHERE status = 'deleted';

CALL crabtel_private.restrict_rows('crabtel.sandboxes');
SELECT pg_extension_config_dump('crabtel.sandboxes', '');

-- The sampler may meet a restored lease, and make its sandbox, before the dumped one arrives.
CREATE FUNCTION crabtel_private.make_way_for_restored_sandbox() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	LOCK crabtel.sandboxes IN SHARE ROW EXCLUSIVE MODE;
	DELETE FROM crabtel.sandboxes WHERE workspace_id = NEW.workspace_id AND id = NEW.id;
	RETURN NEW;
END
$$;

CREATE TRIGGER make_way BEFORE INSERT ON crabtel.sandboxes
FOR EACH ROW WHEN (crabtel_private.is_restoring())
EXECUTE FUNCTION crabtel_private.make_way_for_restored_sandbox();

CREATE FUNCTION crabtel_private.date_status() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	NEW.status_at := now();
	RETURN NEW;
END
$$;

-- Retention counts from here.
CREATE TRIGGER date_deletion BEFORE INSERT OR UPDATE ON crabtel.sandboxes
FOR EACH ROW WHEN (NEW.status = 'deleted' AND NEW.status_at IS NULL)
EXECUTE FUNCTION crabtel_private.date_status();

CREATE FUNCTION crabtel_private.status_of_lease(state text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE state WHEN 'provisioning' THEN 'creating' WHEN 'active' THEN 'running' WHEN 'failed' THEN 'failed' ELSE 'deleted' END;

-- The ledger's entries for a lease's new state.  One that we first hear of has been active since it was created.
CREATE FUNCTION crabtel_private.record_lease(lease crabtel.leases, since timestamptz) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	status CONSTANT text := crabtel_private.status_of_lease(lease.state);
	changed_at CONSTANT timestamptz := coalesce(lease.ended_at, lease.updated_at);
BEGIN
	PERFORM crabtel_private.record_changes(ARRAY(
		SELECT crabtel_private.change_at(lease.workspace_id, lease.id, ts, kind, 'lease')
		FROM (VALUES
			(changed_at, status), (CASE WHEN since < changed_at AND status IN ('running', 'deleted') THEN since END, 'running'),
			(CASE WHEN status = 'running' THEN now() END, 'seen')
		) AS facts (ts, kind)
		WHERE ts IS NOT NULL
	));
	UPDATE crabtel.sandboxes SET status = crabtel_private.status_of_lease(lease.state), status_at = changed_at
	WHERE (workspace_id, id) = (lease.workspace_id, lease.id);
END
$$;

-- A lease's sandbox follows it, and stays behind with its history when the lease is gone.  The lease that a run makes
-- for its host has none: nobody has rented that, and it must not be billed.
CREATE FUNCTION crabtel_private.mirror_lease() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	gone crabtel.leases := OLD;
	is_new CONSTANT boolean := OLD.workspace_id IS DISTINCT FROM NEW.workspace_id;
BEGIN
	IF is_new THEN
		PERFORM FROM crabtel.sandboxes
		WHERE workspace_id = OLD.workspace_id AND id = OLD.id AND status IS DISTINCT FROM 'deleted'
		FOR NO KEY UPDATE;
		IF FOUND THEN
			gone.state := 'released';
			gone.ended_at := now();
			PERFORM crabtel_private.record_lease(gone, NULL);
		END IF;
	END IF;
	IF TG_OP = 'DELETE' OR (NEW.provider = 'runner' AND NEW.host IS NULL) THEN
		RETURN NULL;
	END IF;

	INSERT INTO crabtel.sandboxes AS sandbox (workspace_id, id, labels, created_at)
	VALUES (NEW.workspace_id, NEW.id, NEW.labels, NEW.created_at)
	ON CONFLICT (workspace_id, id) DO UPDATE
	SET created_at = least(sandbox.created_at, excluded.created_at),
		labels = (coalesce(sandbox.labels, '{}') - ARRAY(SELECT jsonb_object_keys(OLD.labels))) || excluded.labels;

	IF is_new OR NEW.state <> OLD.state THEN
		PERFORM crabtel_private.record_lease(NEW, CASE WHEN TG_OP = 'INSERT' THEN NEW.created_at END);
	END IF;
	RETURN NULL;
END
$$;

CREATE TRIGGER mirror AFTER INSERT OR DELETE OR UPDATE OF workspace_id, state, labels ON crabtel.leases
FOR EACH ROW WHEN (NOT crabtel_private.is_restoring()) EXECUTE FUNCTION crabtel_private.mirror_lease();

-- A lease's samples give the size of its sandbox.  Where a lock is in the way, the next one will.
CREATE FUNCTION crabtel_private.size_lease_sandboxes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	resized record;
BEGIN
	LOCK crabtel.sandboxes IN ACCESS SHARE MODE NOWAIT;
	FOR resized IN
		SELECT sandbox.workspace_id, sandbox.id, size.vcpus, size.memory_bytes
		FROM (SELECT DISTINCT lease_id FROM written) AS sampled
		CROSS JOIN LATERAL (
			SELECT * FROM crabtel.lease_samples WHERE lease_id = sampled.lease_id
			ORDER BY captured_at DESC LIMIT 1
		) AS latest
		CROSS JOIN LATERAL (
			SELECT * FROM crabtel.sandboxes
			WHERE id = sampled.lease_id
				AND workspace_id = (SELECT workspace_id FROM crabtel.leases WHERE id = sampled.lease_id)
			LIMIT 1
		) AS sandbox
		CROSS JOIN LATERAL (
			SELECT
				coalesce(least(latest.cpu_limit, latest.cpu_count), sandbox.vcpus),
				coalesce(latest.memory_total_bytes, sandbox.memory_bytes)
		) AS size (vcpus, memory_bytes)
		WHERE (size.vcpus, size.memory_bytes) IS DISTINCT FROM (sandbox.vcpus, sandbox.memory_bytes)
	LOOP
		LOCK crabtel.sandboxes IN ROW EXCLUSIVE MODE NOWAIT;
		PERFORM FROM crabtel.sandboxes
		WHERE workspace_id = resized.workspace_id AND id = resized.id
		FOR NO KEY UPDATE SKIP LOCKED;
		CONTINUE WHEN NOT FOUND;

		UPDATE crabtel.sandboxes
		SET vcpus = resized.vcpus, memory_bytes = resized.memory_bytes
		WHERE workspace_id = resized.workspace_id AND id = resized.id;
	END LOOP;
	RETURN NULL;
EXCEPTION WHEN lock_not_available OR serialization_failure THEN
	RETURN NULL;
END
$$;

CREATE TRIGGER size_sandboxes AFTER INSERT ON crabtel.lease_samples REFERENCING NEW TABLE AS written
WHEN (NOT crabtel_private.is_restoring()) EXECUTE FUNCTION crabtel_private.size_lease_sandboxes();

GRANT INSERT, UPDATE, DELETE ON crabtel.sandboxes TO crabtel_writer;
