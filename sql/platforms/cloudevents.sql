-- Kind cloudevent: Mitos's revisions, and its sandboxes' changes of phase.

-- The events that have counted, since a sender repeats one until it is answered.  See is_first_delivery().
CREATE TABLE crabtel_private.event_ids (
	workspace_id text, source text, id text, received_at timestamptz NOT NULL, PRIMARY KEY (workspace_id, source, id)
);
CREATE INDEX event_ids_by_age ON crabtel_private.event_ids (workspace_id, received_at);
ALTER TABLE crabtel_private.event_ids ENABLE ROW LEVEL SECURITY;
SELECT pg_extension_config_dump('crabtel_private.event_ids', '');

CREATE TABLE crabtel_private.revisions (
	revision text NOT NULL,
	mitos_workspace text NOT NULL,
	trace_id text COLLATE "C",
	created_at timestamptz NOT NULL,
	namespace text,
	content_manifest text,
	lineage text,
	event_id text NOT NULL,
	workspace_id text NOT NULL
);
CREATE INDEX revisions_by_name ON crabtel_private.revisions (revision);
CREATE INDEX revisions_by_trace ON crabtel_private.revisions (trace_id) WHERE trace_id IS NOT NULL;
CREATE INDEX revisions_by_age ON crabtel_private.revisions (workspace_id, created_at);

CALL crabtel_private.restrict_rows('crabtel_private.revisions');
SELECT pg_extension_config_dump('crabtel_private.revisions', '');

CREATE VIEW crabtel.revisions WITH (security_invoker) AS TABLE crabtel_private.revisions;
COMMENT ON VIEW crabtel.revisions IS 'Revisions of Mitos workspaces, each with the trace that made it';
COMMENT ON COLUMN crabtel.revisions.trace_id IS 'NULL if the event had none, or none that can be one';

-- The event names a claim.  Until a mitos source has shown its sandbox, it goes under that name.
CREATE FUNCTION crabtel_private.store_phase_change(origin crabtel_private.origin, namespace_name text, data jsonb)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	changed crabtel.sandboxes;
BEGIN
	SELECT coalesce(CASE WHEN count(DISTINCT sandbox_id) = 1 THEN min(sandbox_id) END, data ->> 'claim') INTO changed.id
	FROM crabtel_private.mitos_sandboxes
	WHERE workspace_id = origin.workspace_id AND name = data ->> 'claim' AND coalesce(namespace = namespace_name, true);

	INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type, code, metadata)
	VALUES (origin.ts, origin.workspace_id, changed.id, 'sandbox.phase.changed', data ->> 'newPhase', data);

	-- One that is dated a day ahead would outrank all others.
	IF origin.ts >= now() + interval '24 hours' THEN
		RETURN;
	END IF;

	-- The newest event decides, also when it finds the status as it says.  It speaks for no source, so that the
	-- sandbox stays with the one that lists it.
	changed.status := crabtel_private.mitos_status(data ->> 'newPhase');
	changed.status_at := origin.ts;
	PERFORM crabtel_private.mirror_sandbox((origin.workspace_id, 'ingest', 'writer', origin.ts), changed, yields => false);
END
$$;

-- CloudEvents makes an id unique within its source, but Mitos uses that of a phase again when the phase recurs.
-- A repeated delivery has the same time too, so for such an event "dated" becomes part of the id.
CREATE FUNCTION crabtel_private.is_first_delivery(workspace text, event jsonb, dated timestamptz) RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
	sender CONSTANT text := coalesce(event ->> 'source', '');
BEGIN
	-- Version 1.0 noted the id alone.  That stands for the events up to when it was received.
	PERFORM FROM crabtel_private.event_ids
	WHERE (workspace_id, source, id) = (workspace, sender, event ->> 'id') AND received_at >= dated;
	IF FOUND THEN
		RETURN false;
	END IF;

	INSERT INTO crabtel_private.event_ids
	VALUES (workspace, sender, concat_ws(' at ', event ->> 'id', extract(epoch FROM dated)), now())
	ON CONFLICT DO NOTHING;
	RETURN FOUND;
END
$$;

CREATE FUNCTION crabtel_private.store_cloudevent(origin crabtel_private.origin, event jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	data CONSTANT jsonb := coalesce(event -> 'data', '{}');
	namespace CONSTANT text := substring(event ->> 'subject' FROM '^([^/]+)/');
	needed CONSTANT text[] := CASE event ->> 'type'
		WHEN 'dev.mitos.workspace.revision.created' THEN '{workspace,revision}'::text[]
		WHEN 'dev.mitos.sandbox.phase.changed' THEN '{claim,newPhase}'
	END;
	dated CONSTANT timestamptz := crabtel_private.listed_time(event, 'time');
BEGIN
	IF NOT event ?& '{id,type}' THEN
		RETURN '"id" or "type" is missing';
	ELSIF needed IS NULL THEN
		RETURN '"type" is neither dev.mitos.workspace.revision.created nor dev.mitos.sandbox.phase.changed';
	ELSIF NOT data ?& needed THEN
		RETURN format('"data" lacks "%s" or "%s"', needed[1], needed[2]);
	END IF;

	IF NOT crabtel_private.is_first_delivery(origin.workspace_id, event, CASE WHEN needed[1] = 'claim' THEN dated END) THEN
		RETURN NULL;
	END IF;

	origin.ts := coalesce(dated, origin.ts);
	IF needed[1] = 'claim' THEN
		PERFORM crabtel_private.store_phase_change(origin, namespace, data);
	ELSE
		INSERT INTO crabtel_private.revisions
		VALUES (
			data ->> 'revision', data ->> 'workspace', substring(lower(data ->> 'traceId') FROM '^(?!0*$)[0-9a-f]{32}$'),
			origin.ts, namespace, data ->> 'contentManifest', data ->> 'lineage', event ->> 'id', origin.workspace_id
		);
	END IF;
	RETURN NULL;
END
$$;

GRANT SELECT ON crabtel.revisions TO crabtel_reader;
