-- Applies what writers have deferred.  sandboxes/claims.sql has the table.

-- The events that these must follow may be yet to come.
CREATE FUNCTION crabtel_private.note_restored_writes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.note_restore('deferred writes');
	RETURN NULL;
END
$$;

CREATE TRIGGER note_restore BEFORE INSERT ON crabtel_private.deferred_writes
WHEN (crabtel_private.is_restoring()) EXECUTE FUNCTION crabtel_private.note_restored_writes();

CREATE FUNCTION crabtel_private.next_deferred_workspace(after_workspace text) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT min(workspace_id) FROM crabtel_private.deferred_writes WHERE workspace_id > after_workspace);

-- Lock up to "wanted" of a workspace's sandboxes that have deferred writes and are free now.  '' stands for spans.
CREATE FUNCTION crabtel_private.claim_deferred_sandboxes(workspace text, wanted integer) RETURNS text[]
LANGUAGE plpgsql AS $$
DECLARE
	sandbox text := (SELECT min(sandbox_id) FROM crabtel_private.deferred_writes WHERE workspace_id = workspace);
	claimed text[] := '{}'::text[];
BEGIN
	WHILE sandbox IS NOT NULL AND cardinality(claimed) < wanted LOOP
		IF sandbox = '' THEN
			claimed := claimed || sandbox;
		ELSIF NOT crabtel_private.is_being_written('crabtel.sandboxes', workspace, sandbox) THEN
			-- Its creator was rolled back, or it has been deleted since.
			PERFORM crabtel_private.create_sandboxes(ARRAY(
				SELECT ROW(workspace, sandbox, entry ->> 'agent_id', (entry ->> 'created_at')::timestamptz)::crabtel_private.new_sandbox
				FROM crabtel_private.deferred_writes
				WHERE (workspace_id, sandbox_id) = (workspace, sandbox)
				ORDER BY deferred_at
				LIMIT 1
			));
			PERFORM FROM crabtel.sandboxes WHERE (workspace_id, id) = (workspace, sandbox) FOR NO KEY UPDATE SKIP LOCKED;
			claimed := claimed || CASE WHEN FOUND THEN ARRAY[sandbox] END;
		END IF;
		sandbox := (SELECT min(sandbox_id) FROM crabtel_private.deferred_writes WHERE workspace_id = workspace AND sandbox_id > sandbox);
	END LOOP;
	RETURN claimed;
END
$$;

CREATE FUNCTION crabtel_private.entries_of(page crabtel_private.deferred_writes[], wanted_kind text, shape anyelement)
RETURNS anyarray
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN ARRAY(SELECT jsonb_populate_record(shape, entry) FROM unnest(page) WHERE kind = wanted_kind ORDER BY deferred_at);
END
$$;

-- A page of them.  The caller has the workspace's turn.  Returns true if there may be more that can be applied.
CREATE FUNCTION crabtel_private.apply_deferred_writes(workspace text) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
	page_size CONSTANT integer := 1000;
	claimed text[];
	page crabtel_private.deferred_writes[];
	events crabtel_private.sandbox_events[];
	boots crabtel_private.boot_events[];
	spans crabtel_private.spans[];
BEGIN
	PERFORM FROM crabtel_private.deferred_writes WHERE workspace_id = workspace LIMIT 1;
	IF NOT FOUND OR crabtel_private.is_being_restored('deferred writes') THEN
		RETURN false;
	END IF;

	claimed := crabtel_private.claim_deferred_sandboxes(workspace, page_size);
	WITH taken AS (
		DELETE FROM crabtel_private.deferred_writes
		WHERE ctid = ANY (ARRAY(
			SELECT oldest.ctid
			FROM unnest(claimed) AS sandbox
			CROSS JOIN LATERAL (
				SELECT ctid
				FROM crabtel_private.deferred_writes
				WHERE (workspace_id, sandbox_id) = (workspace, sandbox) AND (kind <> 'span' OR NOT crabtel_private.is_being_written(
					'crabtel_private.spans', entry ->> 'trace_id', entry ->> 'span_id', workspace
				))
				ORDER BY deferred_at
				LIMIT page_size
			) AS oldest
			LIMIT page_size
		))
		RETURNING deferred_writes AS deferred
	)
	SELECT array_agg(deferred) INTO page FROM taken;
	IF page IS NULL THEN
		RETURN false;
	END IF;

	events := crabtel_private.entries_of(page, 'event', NULL::crabtel_private.sandbox_events);
	boots := crabtel_private.entries_of(page, 'boot', NULL::crabtel_private.boot_events);
	spans := crabtel_private.entries_of(page, 'span', NULL::crabtel_private.spans);
	PERFORM crabtel_private.insert_events(events), crabtel_private.insert_boots(boots), crabtel_private.store_spans(spans);
	PERFORM crabtel_private.apply_listed_sandbox(origin, listed, yields)
	FROM unnest(crabtel_private.entries_of(page, 'listed', NULL::crabtel_private.listed_sandbox));

	-- The ranges that their writers marked may have been shipped without them.
	IF crabtel_private.has_warehouse() THEN
		PERFORM crabtel_private.add_dirty_ranges('sandbox_events', array_agg(workspace_id), array_agg(ts), array_agg(ts))
		FROM unnest(events);
		PERFORM crabtel_private.add_dirty_ranges('boot_events', array_agg(workspace_id), array_agg(ts), array_agg(ts))
		FROM unnest(boots);
	END IF;
	RETURN cardinality(page) = page_size;
END
$$;

CREATE VIEW crabtel_private.deferred_write_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'deferred writes',
	format(
		'%s records in workspace "%s" have waited for up to %s, as for sandbox "%s"; reports lack them meanwhile',
		count(*), workspace_id, crabtel.format_duration(date_trunc('second', now() - min(deferred_at))), max(sandbox_id)
	),
	'End the open transaction that has changed the sandbox, and see that the keeper runs.'
FROM crabtel_private.deferred_writes
GROUP BY workspace_id
HAVING min(deferred_at) < now() - interval '10 s';

GRANT SELECT ON crabtel_private.deferred_write_checks TO crabtel_reader;
