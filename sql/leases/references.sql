-- Which lease a via_lease or an ssh_jump_lease stands for.
--
-- Ids and slugs are used again, also by other workspaces.  So a name is looked up when it is set, and the
-- row keeps the result in bound_lease_id and bound_workspace_id.  The workers go by bound_lease().
--
--   id    workspace   The name stands for
--   set   set         that lease in that workspace
--   NULL  set         whichever lease of the row's own workspace has the name
--   set   NULL        the same, but it has named no lease yet, and waits for one
--   NULL  NULL        what is yet to be looked up

CREATE FUNCTION crabtel_private.binding_for(name text, home text) RETURNS TABLE (lease_id text, workspace_id text)
LANGUAGE sql STABLE ROWS 1
BEGIN ATOMIC
	WITH named AS (
		SELECT id, workspace_id, host, crabtel_private.is_reachable(state, host, ssh_allowed_networks) AS is_reachable
		FROM crabtel.leases
		WHERE name IN (id, slug)
	), choices (place, lease_id, workspace_id) AS (
		-- A lease without a host does not count here, since any writer can make one.
		SELECT CASE WHEN is_reachable THEN 1 ELSE 3 END, id, workspace_id FROM named WHERE id = name AND host IS NOT NULL
		UNION ALL
		SELECT CASE WHEN is_reachable THEN 2 ELSE 4 END, NULL, home FROM named WHERE workspace_id = home
		UNION ALL
		SELECT 5, min(id), min(workspace_id) FROM named WHERE is_reachable HAVING count(*) = 1
		UNION ALL
		SELECT 6, name, NULL
	)
	SELECT lease_id, workspace_id FROM choices ORDER BY place LIMIT 1;
END;

-- pg_restore -j loads leases and their referrers at once.  They take turns, so that the later sees the earlier.
-- A restore of sandboxes holds this lock anyway, and could deadlock on a second one.
CREATE FUNCTION crabtel_private.take_turn_to_bind() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	LOCK crabtel.sandboxes IN SHARE ROW EXCLUSIVE MODE;
END
$$;

-- Its argument is the column with the name.  An update that repeats the name keeps the binding.
CREATE FUNCTION crabtel_private.bind_reference() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	name CONSTANT text := to_jsonb(NEW) ->> TG_ARGV[0];
	is_looked_up CONSTANT boolean := num_nonnulls(NEW.bound_lease_id, NEW.bound_workspace_id) > 0;
BEGIN
	IF name IS NULL THEN
		NEW.bound_lease_id := NULL;
		NEW.bound_workspace_id := NULL;
		RETURN NEW;
	ELSIF TG_OP = 'INSERT' AND crabtel_private.is_restoring() THEN
		IF is_looked_up THEN
			RETURN NEW;
		END IF;
		-- A dump of 1.0 has no bindings, and the lease may be yet to come.
		PERFORM crabtel_private.take_turn_to_bind();
		PERFORM crabtel_private.note_restore('unbound references');
	ELSIF is_looked_up AND (name, NEW.workspace_id) = (to_jsonb(OLD) ->> TG_ARGV[0], OLD.workspace_id) THEN
		RETURN NEW;
	END IF;

	SELECT * INTO NEW.bound_lease_id, NEW.bound_workspace_id FROM crabtel_private.binding_for(name, NEW.workspace_id);
	RETURN NEW;
END
$$;

CREATE TRIGGER bind BEFORE INSERT OR UPDATE OF ssh_jump_lease, workspace_id, bound_lease_id, bound_workspace_id ON crabtel.leases
FOR EACH ROW WHEN (num_nonnulls(NEW.ssh_jump_lease, NEW.bound_lease_id, NEW.bound_workspace_id) > 0)
EXECUTE FUNCTION crabtel_private.bind_reference('ssh_jump_lease');

CREATE TRIGGER bind BEFORE INSERT OR UPDATE OF via_lease, workspace_id, bound_lease_id, bound_workspace_id ON crabtel.sandboxes
FOR EACH ROW WHEN (num_nonnulls(NEW.via_lease, NEW.bound_lease_id, NEW.bound_workspace_id) > 0)
EXECUTE FUNCTION crabtel_private.bind_reference('via_lease');

CREATE TRIGGER bind BEFORE INSERT OR UPDATE OF via_lease, workspace_id, bound_lease_id, bound_workspace_id ON crabtel.sources
FOR EACH ROW WHEN (num_nonnulls(NEW.via_lease, NEW.bound_lease_id, NEW.bound_workspace_id) > 0)
EXECUTE FUNCTION crabtel_private.bind_reference('via_lease');

CREATE INDEX leases_awaiting_jump ON crabtel.leases (bound_lease_id) WHERE bound_lease_id IS NOT NULL AND bound_workspace_id IS NULL;
CREATE INDEX sandboxes_awaiting_lease ON crabtel.sandboxes (bound_lease_id) WHERE bound_lease_id IS NOT NULL AND bound_workspace_id IS NULL;

-- A name that waits goes to the first lease of its own workspace that has it and a host.  It goes to another
-- workspace only for an id that an admin has typed in, and that no lease elsewhere has left a sandbox under.
CREATE FUNCTION crabtel_private.bind_waiting_references() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	open_id CONSTANT text := CASE
		WHEN TG_OP = 'INSERT' AND NEW.listed_by IS NULL AND NEW.ssh_allowed_networks IS NULL
			AND NOT EXISTS (SELECT FROM crabtel.sandboxes WHERE id = NEW.id AND workspace_id <> NEW.workspace_id)
		THEN NEW.id
	END;
	referrers text;
BEGIN
	FOR referrers IN
		SELECT DISTINCT place
		FROM (
			SELECT 'leases', bound_lease_id, bound_workspace_id FROM crabtel.leases
			UNION ALL SELECT 'sandboxes', bound_lease_id, bound_workspace_id FROM crabtel.sandboxes
			UNION ALL SELECT 'sources', bound_lease_id, bound_workspace_id FROM crabtel.sources
		) AS reference (place, awaited, workspace)
		WHERE awaited IN (NEW.id, NEW.slug) AND awaited IS NOT NULL AND workspace IS NULL
	LOOP
		-- A row that someone has locked goes on waiting, rather than hold up the lease.
		EXECUTE format($query$
			UPDATE crabtel.%1$I
			SET bound_lease_id = CASE WHEN bound_lease_id = $1 THEN $1 END, bound_workspace_id = $3
			WHERE ctid = ANY (ARRAY(
				SELECT ctid
				FROM crabtel.%1$I
				WHERE bound_lease_id IN ($1, $2) AND bound_workspace_id IS NULL AND (workspace_id = $3 OR bound_lease_id = $4)
				FOR NO KEY UPDATE SKIP LOCKED
			))
		$query$, referrers)
		USING NEW.id, NEW.slug, NEW.workspace_id, open_id;
	END LOOP;
	RETURN NULL;
END
$$;

CREATE TRIGGER bind_waiting_on_insert AFTER INSERT ON crabtel.leases
FOR EACH ROW WHEN (NEW.host IS NOT NULL AND NOT crabtel_private.is_restoring())
EXECUTE FUNCTION crabtel_private.bind_waiting_references();

CREATE TRIGGER bind_waiting_on_update AFTER UPDATE OF host, slug ON crabtel.leases
FOR EACH ROW WHEN (NEW.host IS NOT NULL AND (OLD.host IS NULL OR NEW.slug IS DISTINCT FROM OLD.slug))
EXECUTE FUNCTION crabtel_private.bind_waiting_references();

-- Bind the references of 1.0 that use these names.  No trigger fires, so the rows stay as they were otherwise.
CREATE FUNCTION crabtel_private.bind_old_references(names text[]) RETURNS void
LANGUAGE sql SET session_replication_role = replica
BEGIN ATOMIC
	UPDATE crabtel.leases AS lease
	SET (bound_lease_id, bound_workspace_id) = (SELECT * FROM crabtel_private.binding_for(ssh_jump_lease, lease.workspace_id))
	WHERE ssh_jump_lease = ANY (names);

	UPDATE crabtel.sandboxes AS sandbox
	SET (bound_lease_id, bound_workspace_id) = (SELECT * FROM crabtel_private.binding_for(via_lease, sandbox.workspace_id))
	WHERE via_lease = ANY (names);

	UPDATE crabtel.sources AS source
	SET (bound_lease_id, bound_workspace_id) = (SELECT * FROM crabtel_private.binding_for(via_lease, source.workspace_id))
	WHERE via_lease = ANY (names);
END;

CREATE FUNCTION crabtel_private.bind_to_restored_leases() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.take_turn_to_bind();
	IF crabtel_private.is_being_restored('unbound references') THEN
		PERFORM crabtel_private.bind_old_references(ARRAY(SELECT unnest(ARRAY[id, slug]) FROM restored));
	END IF;
	RETURN NULL;
END
$$;

CREATE TRIGGER bind_referrers AFTER INSERT ON crabtel.leases REFERENCING NEW TABLE AS restored
WHEN (crabtel_private.is_restoring()) EXECUTE FUNCTION crabtel_private.bind_to_restored_leases();
