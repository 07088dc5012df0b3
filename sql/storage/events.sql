-- Sandboxes' lifecycle events, and what follows from them.

CREATE TABLE crabtel_private.sandbox_events (
	ts timestamptz NOT NULL,
	workspace_id text NOT NULL,
	sandbox_id text NOT NULL,
	agent_id text,
	type text NOT NULL,
	code text,
	message text,
	metadata jsonb,
	stored_at timestamptz NOT NULL,
	seq bigint NOT NULL,
	lacks_change boolean -- NULL once it is stored; see usage/old_dumps.sql
);
CREATE INDEX sandbox_events_by_sandbox ON crabtel_private.sandbox_events (sandbox_id, workspace_id, seq);

CALL crabtel_private.make_log(
	'sandbox_events', 'What happened to sandboxes; append-only',
	'ts, workspace_id, sandbox_id, agent_id, type, code, message, metadata, stored_at, seq'
);
COMMENT ON COLUMN crabtel.sandbox_events.seq IS
	'Numbers a sandbox''s events in the order in which they were committed';

-- The sandbox's highest seq.  Sorting is off, so that a plan made while the table was small still uses the index.
CREATE FUNCTION crabtel_private.last_seq(workspace text, sandbox text) RETURNS bigint
LANGUAGE plpgsql STABLE SET enable_sort = off AS $$
BEGIN
	RETURN coalesce(
		(
			SELECT seq
			FROM crabtel_private.sandbox_events
			WHERE workspace_id = workspace AND sandbox_id = sandbox
			ORDER BY seq DESC
			LIMIT 1
		),
		0
	);
END
$$;

CREATE FUNCTION crabtel_private.mitos_status(phase text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN phase IN ('Pending', 'Restoring') THEN 'creating'
	WHEN phase = 'Ready' THEN 'running'
	WHEN phase = 'Terminating' THEN 'stopping'
	WHEN phase = 'Terminated' THEN 'deleted'
	ELSE lower(phase)
END;

-- What an event is in the ledger.  PandaStack's file has these types with a prefix, and its ClickHouse without.
CREATE FUNCTION crabtel_private.kind_of_event(event_type text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN event_type IN ('sandbox.running', 'running', 'sandbox.forked', 'forked', 'sandbox.warmforked', 'warmforked') THEN 'started'
	WHEN event_type IN ('sandbox.deleted', 'deleted') THEN 'deleted'
	WHEN event_type IN ('sandbox.paused', 'paused') THEN 'paused'
	WHEN event_type IN ('sandbox.resumed', 'resumed') THEN 'resumed'
	WHEN event_type IN ('sandbox.hibernated', 'hibernated', 'recover.hibernated') THEN 'hibernated'
	WHEN event_type IN ('sandbox.woken', 'woken') THEN 'woken'
	WHEN event_type IN ('sandbox.creating', 'creating') THEN 'creating'
	WHEN event_type IN ('sandbox.failed', 'failed', 'vm.died', 'recover.orphaned', 'recover.unmanaged') THEN 'failed'
	ELSE 'seen'
END;

CREATE FUNCTION crabtel_private.measure_event(event crabtel_private.sandbox_events)
RETURNS SETOF crabtel_private.measured
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
	SELECT event.workspace_id, event.ts, 'failure', '', '', NULL::float8, 1::bigint, NULL::float8
	WHERE crabtel_private.kind_of_event(event.type) = 'failed' OR event.type = 'fork.child_failed';
END;

-- A value from an event's metadata, if it can be an id or a name.
CREATE FUNCTION crabtel_private.short_text(metadata jsonb, key text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN octet_length(metadata ->> key) BETWEEN 1 AND 255 THEN metadata ->> key END;

-- An event that was dated a day ahead gives no entry, or it would outrank all others.
CREATE FUNCTION crabtel_private.change_of_event(event crabtel_private.sandbox_events) RETURNS crabtel_private.change
LANGUAGE sql STABLE
RETURN ROW(
	event.workspace_id, event.sandbox_id, event.ts,
	CASE
		WHEN event.ts >= event.stored_at + interval '24 hours' THEN NULL
		WHEN event.type = 'sandbox.phase.changed' THEN crabtel_private.kind_of_status(crabtel_private.mitos_status(event.code))
		ELSE crabtel_private.kind_of_event(event.type)
	END,
	CASE WHEN strpos(event.type, '.') > 0 THEN 'event' ELSE 'export' END,
	crabtel_private.short_text(event.metadata, 'template'), NULL, NULL, NULL, NULL, NULL
)::crabtel_private.change;

-- Write the ledger, and give each sandbox the state that it ends in, unless its status is clearly newer than
-- these events.  A few seconds may be only a late copy of one of them.
CREATE FUNCTION crabtel_private.apply_events(batch crabtel_private.sandbox_events[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	WITH events AS MATERIALIZED (
		SELECT
			workspace_id, sandbox_id, ts, crabtel_private.change_of_event(event) AS entry,
			nullif(crabtel_private.short_text(metadata, 'parent'), sandbox_id) AS parent
		FROM unnest(batch) AS event
	), news AS (
		SELECT
			workspace_id, sandbox_id, min(ts) AS first_event_at, max(ts) AS last_event_at, max(status_at) AS status_at,
			min(parent) AS parent, min(template) AS template, min(state) AS status
		FROM (
			SELECT workspace_id, sandbox_id, ts, CASE WHEN (entry).kind <> 'seen' THEN ts END, parent, (entry).template, NULL FROM events
			UNION ALL
			SELECT workspace, sandbox, NULL, NULL, NULL, NULL, state FROM crabtel_private.record_changes(ARRAY(SELECT entry FROM events))
		) AS facts (workspace_id, sandbox_id, ts, status_at, parent, template, state)
		GROUP BY workspace_id, sandbox_id
	)
	UPDATE crabtel.sandboxes AS sandbox
	SET status = CASE
			WHEN news.status_at + interval '10 s' >= coalesce(sandbox.status_at, '-infinity') THEN coalesce(news.status, sandbox.status)
			ELSE sandbox.status
		END,
		status_at = greatest(sandbox.status_at, news.status_at),
		created_at = least(sandbox.created_at, news.first_event_at),
		last_event_at = greatest(sandbox.last_event_at, news.last_event_at),
		parent_id = coalesce(news.parent, sandbox.parent_id),
		template = coalesce(sandbox.template, news.template)
	FROM news
	WHERE (sandbox.workspace_id, sandbox.id) = (news.workspace_id, news.sandbox_id);
END
$$;

-- In ClickHouse, an event has its boot's mode as its code.
CREATE FUNCTION crabtel_private.boot_from_event(event crabtel_private.sandbox_events)
RETURNS crabtel_private.boot_events
LANGUAGE sql IMMUTABLE
RETURN ROW(
	event.ts, event.workspace_id, event.sandbox_id, event.agent_id,
	crabtel_private.short_text(event.metadata, 'template'),
	coalesce(crabtel_private.short_text(event.metadata, 'boot_mode'), CASE WHEN event.type = 'running' THEN event.code END),
	substring(event.metadata ->> 'boot_ms' FROM '^[0-9]{1,12}(?:\.[0-9]{1,30})?$')::double precision,
	crabtel_private.short_text(event.metadata, 'from_snapshot'),
	event.stored_at, true
)::crabtel_private.boot_events;

-- Anyone may LISTEN to any channel, so a workspace's has a name that cannot be guessed.
CREATE TABLE crabtel_private.channel_secret AS SELECT gen_random_uuid()::text AS secret;
ALTER TABLE crabtel_private.channel_secret ENABLE ROW LEVEL SECURITY;

CREATE FUNCTION crabtel_private.event_channel(workspace text) RETURNS text
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN (
		SELECT 'crabtel_' || left(encode(sha256(textsend(workspace || secret)), 'hex'), 32)
		FROM crabtel_private.channel_secret
	);
END
$$;

CREATE FUNCTION crabtel.event_channel(workspace_id text DEFAULT 'default') RETURNS text
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.event_channel IS
	'The channel that is notified, with no payload, of a workspace''s new events';

CREATE FUNCTION crabtel.listen_to_events(workspace_id text DEFAULT 'default') RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	channel CONSTANT text := crabtel.event_channel(workspace_id);
BEGIN
	EXECUTE format('LISTEN %I', channel);
	RETURN channel;
END
$$;
COMMENT ON FUNCTION crabtel.listen_to_events IS 'LISTEN to a workspace''s event_channel(), and return that';

-- The caller holds their sandboxes.  So seq follows the order of commits, and a reader who follows it misses none.
CREATE FUNCTION crabtel_private.insert_events(batch crabtel_private.sandbox_events[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	boots CONSTANT crabtel_private.boot_events[] := ARRAY(
		SELECT crabtel_private.boot_from_event(event)
		FROM (
			SELECT event, ts - lag(ts) OVER (PARTITION BY workspace_id, sandbox_id ORDER BY ts, stored_at) AS gap
			FROM unnest(batch) AS event
			WHERE type IN ('sandbox.running', 'running')
		) AS starts
		WHERE (gap <= interval '5 s') IS NOT TRUE
	);
BEGIN
	INSERT INTO crabtel_private.sandbox_events
	SELECT
		ts, workspace_id, sandbox_id, agent_id, type, code, message, metadata, stored_at,
		last_seq + row_number() OVER (PARTITION BY workspace_id, sandbox_id ORDER BY stored_at), NULL
	FROM unnest(batch) AS event
	JOIN (
		SELECT workspace_id, sandbox_id, crabtel_private.last_seq(workspace_id, sandbox_id)
		FROM unnest(batch)
		GROUP BY 1, 2
		OFFSET 0
	) AS earlier USING (workspace_id, sandbox_id);

	PERFORM crabtel_private.apply_events(batch);
	PERFORM crabtel_private.add_histograms(
		ARRAY(SELECT measured FROM unnest(batch) AS event, crabtel_private.measure_event(event) AS measured)
	);
	IF cardinality(boots) > 0 THEN
		PERFORM crabtel_private.insert_boots(boots);
	END IF;

	PERFORM pg_notify(crabtel_private.event_channel(workspace_id), '')
	FROM (SELECT DISTINCT workspace_id FROM unnest(batch)) AS notified;
END
$$;

CREATE FUNCTION crabtel_private.store_events(batch crabtel_private.sandbox_events[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM crabtel_private.insert_events(crabtel_private.claim_rows('event', batch));
END
$$;

GRANT EXECUTE ON FUNCTION crabtel.event_channel, crabtel.listen_to_events TO crabtel_reader;

-- The rows as they go to the warehouse.
CREATE VIEW crabtel_private.shipped_sandbox_events AS
SELECT
	ts, workspace_id, stored_at, sandbox_id, agent_id, type, code, message, metadata::text,
	EXISTS (SELECT FROM crabtel_private.measure_event(event)) AS is_failure
FROM crabtel_private.sandbox_events AS event;
