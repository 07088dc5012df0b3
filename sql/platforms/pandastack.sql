-- Kind pandastack: its list of sandboxes, into ours.

CREATE FUNCTION crabtel_private.store_pandastack_sandbox(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	listed crabtel.sandboxes;
BEGIN
	IF NOT item ? 'id' THEN
		RETURN '"id" is missing';
	END IF;

	listed.id := item ->> 'id';
	listed.template := item ->> 'template';
	listed.status := item ->> 'status';
	listed.vcpus := (item -> 'cpu')::double precision;
	listed.memory_bytes := (item -> 'memory_mb')::bigint * 1024 * 1024;
	listed.created_at := crabtel_private.listed_time(item, 'created_at');
	listed.parent_id := crabtel_private.short_text(item -> 'metadata', 'forked_from');
	listed.labels := crabtel_private.listed_labels(item -> 'metadata');
	PERFORM crabtel_private.mirror_sandbox(origin, listed, yields => false);
	RETURN NULL;
END
$$;

CREATE FUNCTION crabtel_private.end_unlisted_sandboxes(origin crabtel_private.origin, identities jsonb[], coverage text)
RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	SELECT crabtel_private.end_sandboxes_except(origin, crabtel_private.listed_ids(identities, 'id'))
	WHERE coverage IS NOT NULL;
END;
