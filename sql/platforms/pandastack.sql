-- Kind pandastack: its list of sandboxes, into ours.
--
-- An operator's list has the sandboxes of all tenants, and each names its workspace.  "caller" is the role
-- that passed the list in; it is not used for a source's.

-- May a list put sandboxes into a workspace other than its own?  A source does as an admin has said.  If none
-- has, it stays where the lines of events.jsonl go, since those name no workspace.
CREATE FUNCTION crabtel_private.may_list_into(origin crabtel_private.origin, caller oid, workspace text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
	IF origin.sender <> 'source' THEN
		RETURN crabtel_private.may_use_workspace(caller, workspace);
	END IF;
	RETURN coalesce(
		(SELECT (options ->> 'follow_workspaces')::boolean FROM crabtel.sources WHERE name = origin.source),
		origin.workspace_id = 'default'
			AND NOT EXISTS (SELECT FROM crabtel.sources WHERE kind = 'pandastack_events' AND workspace_id = 'default')
	);
END
$$;

-- Where a sandbox goes that names this workspace.  It stays where it is known, so that it meets its history.
-- PandaStack's ClickHouse tables have "_unknown" for a sandbox that names none.
CREATE FUNCTION crabtel_private.pandastack_workspace(origin crabtel_private.origin, caller oid, sandbox text, named text)
RETURNS text
LANGUAGE plpgsql STABLE AS $$
DECLARE
	theirs CONSTANT text := coalesce(named, '_unknown');
BEGIN
	IF theirs = origin.workspace_id OR NOT crabtel_private.may_list_into(origin, caller, theirs) THEN
		RETURN origin.workspace_id;
	END IF;
	RETURN coalesce(
		(SELECT workspace_id FROM crabtel.sandboxes WHERE workspace_id = theirs AND id = sandbox),
		(SELECT workspace_id FROM crabtel.sandboxes WHERE workspace_id = origin.workspace_id AND id = sandbox),
		named, origin.workspace_id
	);
END
$$;

-- In another workspace a source goes by "workspace/name", since a writer there may use the same name for its own lists.
CREATE FUNCTION crabtel_private.foreign_source_name(workspace text, source text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN workspace || '/' || source;

CREATE FUNCTION crabtel_private.origin_within(origin crabtel_private.origin, workspace text) RETURNS crabtel_private.origin
LANGUAGE plpgsql IMMUTABLE AS $$
BEGIN
	IF workspace <> origin.workspace_id AND crabtel_private.speaks_for_source(origin) THEN
		origin.source := crabtel_private.foreign_source_name(origin.workspace_id, origin.source);
	END IF;
	origin.workspace_id := workspace;
	RETURN origin;
END
$$;

CREATE FUNCTION crabtel_private.store_pandastack_sandbox(origin crabtel_private.origin, item jsonb, caller oid) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	metadata CONSTANT jsonb := item -> 'metadata';
	listed crabtel.sandboxes;
BEGIN
	IF NOT item ? 'id' THEN
		RETURN '"id" is missing';
	END IF;

	listed.id := item ->> 'id';
	listed.workspace_id :=
		crabtel_private.pandastack_workspace(origin, caller, listed.id, crabtel_private.short_text(metadata, 'workspace'));
	listed.template := item ->> 'template';
	listed.status := item ->> 'status';
	listed.vcpus := (item -> 'cpu')::double precision;
	listed.memory_bytes := (item -> 'memory_mb')::bigint * 1024 * 1024;
	listed.created_at := crabtel_private.listed_time(item, 'created_at');
	listed.parent_id :=
		coalesce(crabtel_private.short_text(metadata, 'forked_from'), crabtel_private.short_text(metadata, 'fork_parent_id'));
	listed.labels := crabtel_private.listed_labels(metadata);
	PERFORM crabtel_private.mirror_sandbox(crabtel_private.origin_within(origin, listed.workspace_id), listed, yields => false);
	RETURN NULL;
END
$$;

-- A source ends what it has listed anywhere, even if it may list there no longer.
CREATE FUNCTION crabtel_private.end_unlisted_sandboxes(
	origin crabtel_private.origin, identities jsonb[], coverage text, caller oid
)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	kept CONSTANT text[] := crabtel_private.listed_ids(identities, 'id');
	workspace text;
BEGIN
	IF coverage IS NULL OR NOT crabtel_private.speaks_for_source(origin) THEN
		RETURN;
	END IF;

	PERFORM crabtel_private.end_sandboxes_except(origin, kept);

	-- The other workspaces that have lost a sandbox.  Unlike a join, grouping has no quadratic plan.
	FOR workspace IN
		SELECT DISTINCT unnest(array_agg(workspace_id))
		FROM (
			SELECT id, workspace_id
			FROM crabtel.sandboxes
			WHERE listed_by = crabtel_private.foreign_source_name(origin.workspace_id, origin.source)
				AND status IS DISTINCT FROM 'deleted'
			UNION ALL
			SELECT unnest(kept), NULL
		) AS known_or_kept
		GROUP BY id
		HAVING every(workspace_id IS NOT NULL)
	LOOP
		CONTINUE WHEN origin.sender <> 'source' AND NOT crabtel_private.may_list_into(origin, caller, workspace);
		PERFORM crabtel_private.end_sandboxes_except(crabtel_private.origin_within(origin, workspace), kept);
	END LOOP;
END
$$;
