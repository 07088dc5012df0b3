-- What the kinds share that mirror a platform.  src/ingest/kinds/listing.c calls them, as the owner.
--
-- Each kind has two functions.  The first stores one item of the platform's list, and returns why it is
-- refused, or NULL.  The second runs once, after the last item, and ends whatever the list no longer has.
-- It gets the identifying fields of all items, and a "coverage" that says what the list is sure to hold in
-- full.  That is NULL for a list that may be partial, from which nothing may be concluded.

-- Where a list came from.  "sender" is 'source' if the ingester polled it.  Otherwise someone passed it
-- to ingest(), and "sender" says whether that was an 'admin' or a 'writer'.
CREATE TYPE crabtel_private.origin AS (workspace_id text, source text, sender text, ts timestamptz);

-- May this list end the things that it lacks?  One that was passed to ingest() may have been filtered, so it
-- may only if the caller named a source.  'ingest' is the name that it gets otherwise.
CREATE FUNCTION crabtel_private.speaks_for_source(origin crabtel_private.origin) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN origin.sender = 'source' OR origin.source <> 'ingest';

-- Go writes year 1 for a time that is not set.
CREATE FUNCTION crabtel_private.listed_time(item jsonb, key text) RETURNS timestamptz
LANGUAGE sql STABLE
RETURN CASE WHEN item ->> key NOT LIKE '0001-%' THEN (item ->> key)::timestamptz END;

CREATE FUNCTION crabtel_private.mask_credentials(content jsonb) RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_mask_credentials';

CREATE FUNCTION crabtel_private.listed_labels(labels jsonb) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
	RETURN (
		SELECT crabtel_private.mask_credentials(coalesce(jsonb_object_agg(key, value #>> '{}'), '{}'))
		FROM (
			SELECT *
			FROM jsonb_each(CASE WHEN jsonb_typeof(labels) = 'object' THEN labels END)
			WHERE jsonb_typeof(value) IN ('string', 'number', 'boolean') AND octet_length(key || (value #>> '{}')) <= 512
			LIMIT 64
		) AS short
	);
END
$$;

-- Replace each {key} in a path by its value in "names".  NULL if a value is missing, or could lead to another folder.
CREATE FUNCTION crabtel_private.fill_path(template text, names jsonb) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
	path text := template;
	name record;
BEGIN
	FOR name IN SELECT * FROM jsonb_each_text(names) WHERE strpos(template, '{' || key || '}') > 0 LOOP
		path := replace(path, '{' || name.key || '}', substring(name.value FROM '^[A-Za-z0-9_][A-Za-z0-9_.-]*$'));
	END LOOP;
	RETURN path;
END
$$;

-- A sandbox as a list's item would leave it.  A column that is NULL in "listed" keeps its value.  With "yields",
-- the list is the weaker witness: if another source mirrors the sandbox, that one sets the status.
CREATE FUNCTION crabtel_private.merged_sandbox(
	known crabtel.sandboxes, origin crabtel_private.origin, listed crabtel.sandboxes, yields boolean
) RETURNS crabtel.sandboxes
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
	merged crabtel.sandboxes := known;
BEGIN
	merged.template := coalesce(listed.template, known.template);
	merged.vcpus := coalesce(listed.vcpus, known.vcpus);
	merged.memory_bytes := coalesce(listed.memory_bytes, known.memory_bytes);
	merged.parent_id := coalesce(nullif(listed.parent_id, listed.id), known.parent_id);
	merged.labels := coalesce(known.labels, '{}') || coalesce(listed.labels, '{}');
	IF known.listed_by IS NULL OR (crabtel_private.speaks_for_source(origin) AND NOT yields) THEN
		merged.listed_by := CASE WHEN crabtel_private.speaks_for_source(origin) THEN origin.source END;
	END IF;

	IF known.first_egress_at IS NULL THEN
		merged.first_egress_bytes := coalesce(listed.first_egress_bytes, known.first_egress_bytes);
		merged.first_egress_at := listed.first_egress_at;
	END IF;

	-- An event may be newer than the list.  An item with a status_at is an event, which dates even the same status.
	IF listed.status IS NOT NULL AND (listed.status IS DISTINCT FROM known.status OR listed.status_at IS NOT NULL)
		AND coalesce(known.status_at <= origin.ts, true) AND (NOT yields OR coalesce(merged.listed_by = origin.source, true))
	THEN
		merged.status := listed.status;
		merged.status_at := origin.ts;
	END IF;

	-- Being listed is a sign of life, which the ledger hears of once a minute.
	IF merged.status IN ('running', 'paused', 'stopping') AND listed.status_at IS NULL
		AND (known.listed_at > origin.ts - interval '1 min') IS NOT TRUE
	THEN
		merged.listed_at := origin.ts;
	END IF;
	merged.created_at := least(known.created_at, listed.created_at);
	RETURN merged;
END
$$;

-- The caller holds the sandbox.
CREATE FUNCTION crabtel_private.apply_listed_sandbox(origin crabtel_private.origin, listed crabtel.sandboxes, yields boolean)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	known crabtel.sandboxes;
	merged crabtel.sandboxes;
BEGIN
	SELECT * INTO known FROM crabtel.sandboxes WHERE workspace_id = origin.workspace_id AND id = listed.id;
	merged := crabtel_private.merged_sandbox(known, origin, listed, yields);

	-- An item that is an event has its entry already.
	IF listed.status_at IS NULL AND (merged.status, merged.listed_at) IS DISTINCT FROM (known.status, known.listed_at) THEN
		PERFORM crabtel_private.record_changes(ARRAY(
			SELECT crabtel_private.change_at(origin.workspace_id, listed.id, ts, kind, 'list')
			FROM (VALUES
				(origin.ts, crabtel_private.kind_of_status(CASE WHEN listed.status = merged.status THEN listed.status END)),
				(listed.created_at, CASE WHEN listed.status = 'running' AND (known.listed_at IS NULL OR known.status = 'deleted') THEN 'existed' END)
			) AS facts (ts, kind)
			WHERE ts <= origin.ts
		));
	END IF;

	UPDATE crabtel.sandboxes
	SET template = merged.template, vcpus = merged.vcpus, memory_bytes = merged.memory_bytes, parent_id = merged.parent_id,
		labels = merged.labels, listed_by = merged.listed_by, listed_at = merged.listed_at, status = merged.status,
		status_at = merged.status_at, created_at = merged.created_at, first_egress_bytes = merged.first_egress_bytes,
		first_egress_at = merged.first_egress_at
	WHERE workspace_id = origin.workspace_id AND id = listed.id;
END
$$;

CREATE TYPE crabtel_private.listed_sandbox AS (origin crabtel_private.origin, listed crabtel.sandboxes, yields boolean);

-- Create or update a sandbox from a list's item.  One that has not changed is neither written nor locked.
CREATE FUNCTION crabtel_private.mirror_sandbox(origin crabtel_private.origin, listed crabtel.sandboxes, yields boolean)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	key CONSTANT crabtel_private.sandbox_key := ROW(origin.workspace_id, listed.id);
	known crabtel.sandboxes;
BEGIN
	SELECT * INTO known FROM crabtel.sandboxes WHERE workspace_id = origin.workspace_id AND id = listed.id;
	IF NOT FOUND THEN
		PERFORM crabtel_private.defer_write(workspace_id, sandbox_id, 'sandbox', contended)
		FROM unnest(crabtel_private.create_sandboxes(ARRAY[
			ROW(origin.workspace_id, listed.id, NULL, coalesce(listed.created_at, origin.ts))::crabtel_private.new_sandbox
		])) AS contended;
	ELSIF crabtel_private.merged_sandbox(known, origin, listed, yields) IS NOT DISTINCT FROM known AND NOT EXISTS (
		SELECT FROM crabtel_private.deferred_writes WHERE (workspace_id, sandbox_id) = (origin.workspace_id, listed.id)
	) THEN
		RETURN;
	END IF;

	IF crabtel_private.claim_sandboxes(ARRAY[key]) = '{}' THEN
		PERFORM crabtel_private.apply_listed_sandbox(origin, listed, yields);
	ELSE
		PERFORM crabtel_private.defer_write(
			origin.workspace_id, listed.id, 'listed', ROW(origin, listed, yields)::crabtel_private.listed_sandbox
		);
	END IF;
END
$$;

CREATE FUNCTION crabtel_private.end_sandboxes_except(origin crabtel_private.origin, kept text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	gone crabtel.sandboxes;
BEGIN
	gone.status := 'deleted';
	FOR gone.id IN
		SELECT id
		FROM crabtel.sandboxes
		WHERE workspace_id = origin.workspace_id AND listed_by = origin.source AND status IS DISTINCT FROM 'deleted'
			AND crabtel_private.speaks_for_source(origin)
		EXCEPT SELECT unnest(kept)
	LOOP
		PERFORM crabtel_private.mirror_sandbox(origin, gone, yields => true);
	END LOOP;
END
$$;

CREATE FUNCTION crabtel_private.listed_ids(identities jsonb[], key text) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(SELECT identity ->> key FROM unnest(identities) AS identity);

-- When a source is renamed, deleted or given other networks, update the rows that it mirrors.  Waiting for
-- its next poll would not do, since the platform may be down.
CREATE FUNCTION crabtel_private.follow_source() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	new_name CONSTANT text := CASE WHEN (NEW.workspace_id, NEW.kind) = (OLD.workspace_id, OLD.kind) THEN NEW.name END;
	networks CONSTANT cidr[] := crabtel_private.allowed_networks(CASE WHEN new_name IS NOT NULL THEN NEW.options END);
	snapshot text;
BEGIN
	UPDATE crabtel.leases
	SET listed_by = new_name,
		ssh_allowed_networks = CASE WHEN ssh_allowed_networks <> '{}' THEN networks ELSE ssh_allowed_networks END
	WHERE coalesce((workspace_id, listed_by) = (OLD.workspace_id, OLD.name), TG_OP = 'TRUNCATE' AND listed_by IS NOT NULL)
		AND ended_at IS NULL
		AND (listed_by IS DISTINCT FROM new_name OR ssh_allowed_networks NOT IN ('{}', networks));
	IF new_name = OLD.name THEN
		RETURN NULL;
	END IF;

	UPDATE crabtel.sandboxes SET listed_by = new_name WHERE workspace_id = OLD.workspace_id AND listed_by = OLD.name;
	UPDATE crabtel.sandboxes SET listed_by = crabtel_private.foreign_source_name(OLD.workspace_id, new_name)
	WHERE listed_by = crabtel_private.foreign_source_name(OLD.workspace_id, OLD.name);
	FOREACH snapshot IN ARRAY '{mitos_sandboxes,metered_nodes,meters,vitals}'::text[] LOOP
		EXECUTE format('DELETE FROM crabtel_private.%I WHERE $1 IS NULL OR (workspace_id, source) = ($1, $2)', snapshot)
		USING OLD.workspace_id, OLD.name;
	END LOOP;
	RETURN NULL;
END
$$;

CREATE TRIGGER follow AFTER UPDATE OR DELETE ON crabtel.sources
FOR EACH ROW EXECUTE FUNCTION crabtel_private.follow_source();

CREATE TRIGGER follow_all AFTER TRUNCATE ON crabtel.sources
EXECUTE FUNCTION crabtel_private.follow_source();
