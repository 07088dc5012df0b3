-- The sampling of the processes that sandboxes name.

-- Only an admin points the sampler at a process, and says whose history it becomes.
CREATE FUNCTION crabtel_private.guard_process() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF (
		NEW.workspace_id, NEW.id, NEW.pid, NEW.via_lease, NEW.pid_set_at, NEW.pid_identity, NEW.pid_state,
		NEW.pid_error, NEW.bound_lease_id, NEW.bound_workspace_id
	) IS DISTINCT FROM (
		OLD.workspace_id, OLD.id, OLD.pid, OLD.via_lease, OLD.pid_set_at, OLD.pid_identity, OLD.pid_state,
		OLD.pid_error, OLD.bound_lease_id, OLD.bound_workspace_id
	) THEN
		RAISE insufficient_privilege USING
			MESSAGE = format('permission denied to set the process of sandbox "%s"', NEW.id),
			DETAIL = 'Only crabtel_admin may set a pid or via_lease, or rename or move a sandbox that has one.';
	END IF;
	RETURN NEW;
END
$$;

CREATE TRIGGER guard_new_process BEFORE INSERT ON crabtel.sandboxes
FOR EACH ROW WHEN (num_nonnulls(NEW.pid, NEW.via_lease) > 0 AND NOT crabtel_private.is_admin())
EXECUTE FUNCTION crabtel_private.guard_process();

CREATE TRIGGER guard_process BEFORE UPDATE ON crabtel.sandboxes
FOR EACH ROW WHEN (num_nonnulls(NEW.pid, NEW.via_lease, OLD.pid, OLD.via_lease) > 0 AND NOT crabtel_private.is_admin())
EXECUTE FUNCTION crabtel_private.guard_process();

-- Naming a process forgets the one before.  A restored row has a state, and so keeps its pin.
CREATE FUNCTION crabtel_private.name_process() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF NEW.pid IS NULL OR NEW.pid_state IS NULL OR NEW.pid_set_at IS NULL
		OR (TG_OP = 'UPDATE' AND (NEW.pid, NEW.via_lease) IS DISTINCT FROM (OLD.pid, OLD.via_lease))
		OR (OLD.bound_workspace_id IS NOT NULL AND (NEW.bound_lease_id, NEW.bound_workspace_id) IS DISTINCT FROM (OLD.bound_lease_id, OLD.bound_workspace_id))
	THEN
		NEW.pid_set_at := CASE WHEN NEW.pid IS NOT NULL THEN clock_timestamp() END;
		NEW.pid_state := CASE WHEN NEW.pid IS NOT NULL THEN 'waiting' END;
		NEW.pid_identity := NULL;
		NEW.pid_error := NULL;
	END IF;
	RETURN NEW;
END
$$;

CREATE TRIGGER name_process BEFORE INSERT OR UPDATE ON crabtel.sandboxes
FOR EACH ROW WHEN (num_nonnulls(NEW.pid, NEW.pid_set_at, NEW.pid_identity, NEW.pid_state, NEW.pid_error) > 0)
EXECUTE FUNCTION crabtel_private.name_process();

-- Events change sandboxes all the time, so only what matters to the sampler is announced.
CREATE TRIGGER announce_insert AFTER INSERT ON crabtel.sandboxes
FOR EACH ROW WHEN (NEW.pid IS NOT NULL) EXECUTE FUNCTION crabtel_private.announce_change();

CREATE TRIGGER announce_update AFTER UPDATE ON crabtel.sandboxes
FOR EACH ROW WHEN (
	num_nonnulls(NEW.pid, OLD.pid) > 0
	AND (NEW.workspace_id, NEW.id, NEW.pid_set_at, NEW.status IS DISTINCT FROM 'deleted')
		IS DISTINCT FROM (OLD.workspace_id, OLD.id, OLD.pid_set_at, OLD.status IS DISTINCT FROM 'deleted')
)
EXECUTE FUNCTION crabtel_private.announce_change();

CREATE TRIGGER announce_delete AFTER DELETE ON crabtel.sandboxes
FOR EACH ROW WHEN (OLD.pid IS NOT NULL) EXECUTE FUNCTION crabtel_private.announce_change();

CREATE INDEX sandboxes_with_process ON crabtel.sandboxes (via_lease) WHERE pid_state <> 'gone';

CREATE VIEW crabtel_private.named_processes AS
SELECT
	workspace_id, id, pid::bigint, via_lease, pid_set_at, pid_identity, pid_state, pid_error,
	crabtel_private.bound_lease(via_lease, workspace_id, bound_lease_id, bound_workspace_id) AS via_lease_id
FROM crabtel.sandboxes
WHERE pid_state <> 'gone' AND status IS DISTINCT FROM 'deleted';

-- Skips a row that is locked, or that has named another process since.
CREATE FUNCTION crabtel_private.set_process_state(
	workspace text, sandbox text, named_at timestamptz, identity text, state text, problem text
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM FROM crabtel.sandboxes
	WHERE workspace_id = workspace AND id = sandbox AND pid_set_at = named_at
	FOR NO KEY UPDATE SKIP LOCKED;
	IF FOUND THEN
		UPDATE crabtel.sandboxes
		SET pid_identity = nullif(identity, ''), pid_state = state, pid_error = problem
		WHERE workspace_id = workspace AND id = sandbox;
	END IF;
END
$$;

-- A row without a workspace is a lease's.  A sandbox has one history: that of its process, if any.
CREATE FUNCTION crabtel_private.store_sampled_metrics(batch crabtel.sandbox_metrics[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel.sandbox_metrics (
		ts, workspace_id, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes,
		disk_wr_bytes
	)
	SELECT
		ts, home.workspace_id, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes,
		disk_wr_bytes
	FROM unnest(batch) AS sampled
	CROSS JOIN LATERAL (
		SELECT sampled.workspace_id WHERE sampled.workspace_id IS NOT NULL
		UNION ALL
		SELECT workspace_id FROM crabtel.leases WHERE id = sandbox_id AND sampled.workspace_id IS NULL
	) AS home
	WHERE (sampled.workspace_id IS NULL) = (
		(SELECT pid FROM crabtel.sandboxes WHERE workspace_id = home.workspace_id AND id = sandbox_id) IS NULL
	);
END
$$;
