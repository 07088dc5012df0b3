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
	seq bigint NOT NULL
);
CREATE INDEX sandbox_events_by_sandbox ON crabtel_private.sandbox_events (sandbox_id, workspace_id, seq);

CALL crabtel_private.make_log('sandbox_events', 'What happened to sandboxes; append-only');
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

CREATE FUNCTION crabtel_private.status_after(event_type text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN event_type IN (
		'sandbox.running', 'sandbox.resumed', 'sandbox.woken', 'sandbox.forked', 'sandbox.warmforked'
	) THEN 'running'
	WHEN event_type IN ('vm.died', 'recover.orphaned', 'sandbox.failed') THEN 'failed'
	WHEN event_type IN ('sandbox.creating', 'sandbox.paused', 'sandbox.hibernated', 'sandbox.deleted')
		THEN split_part(event_type, '.', 2)
END;

CREATE FUNCTION crabtel_private.measure_event(event crabtel_private.sandbox_events)
RETURNS SETOF crabtel_private.measured
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
	SELECT event.workspace_id, event.ts, 'failure', '', '', NULL::float8, 1::bigint, NULL::float8
	WHERE crabtel_private.status_after(event.type) = 'failed' OR event.type = 'fork.child_failed';
END;

-- A value from an event's metadata, if it can be an id or a name.
CREATE FUNCTION crabtel_private.short_text(metadata jsonb, key text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN octet_length(metadata ->> key) BETWEEN 1 AND 255 THEN metadata ->> key END;

-- Set each sandbox's status from its newest event.  One dated a day ahead sets none, or it would outrank all others.
CREATE FUNCTION crabtel_private.apply_events(batch crabtel_private.sandbox_events[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	WITH events AS (
		SELECT
			*,
			CASE WHEN ts < now() + interval '24 hours' THEN crabtel_private.status_after(type) END AS status,
			nullif(crabtel_private.short_text(metadata, 'parent'), sandbox_id) AS parent
		FROM unnest(batch)
	), news AS (
		SELECT
			workspace_id, sandbox_id,
			max(ts) AS last_event_at,
			max(ts) FILTER (WHERE status IS NOT NULL) AS status_at,
			(array_agg(status ORDER BY ts DESC, stored_at DESC) FILTER (WHERE status IS NOT NULL))[1] AS status,
			min(parent) AS parent,
			min(crabtel_private.short_text(metadata, 'template')) AS template
		FROM events
		GROUP BY workspace_id, sandbox_id
	)
	UPDATE crabtel.sandboxes AS sandbox
	SET status = CASE
			WHEN news.status_at >= coalesce(sandbox.status_at, '-infinity') THEN news.status
			ELSE sandbox.status
		END,
		status_at = greatest(sandbox.status_at, news.status_at),
		last_event_at = greatest(sandbox.last_event_at, news.last_event_at),
		parent_id = coalesce(news.parent, sandbox.parent_id),
		template = coalesce(sandbox.template, news.template)
	FROM news
	WHERE (sandbox.workspace_id, sandbox.id) = (news.workspace_id, news.sandbox_id);
END
$$;

CREATE FUNCTION crabtel_private.boot_from_event(event crabtel_private.sandbox_events)
RETURNS crabtel_private.boot_events
LANGUAGE sql IMMUTABLE
RETURN ROW(
	event.ts, event.workspace_id, event.sandbox_id, event.agent_id,
	crabtel_private.short_text(event.metadata, 'template'),
	crabtel_private.short_text(event.metadata, 'boot_mode'),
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
		SELECT DISTINCT ON (workspace_id, sandbox_id, ts) crabtel_private.boot_from_event(event)
		FROM unnest(batch) AS event
		WHERE type = 'sandbox.running'
	);
BEGIN
	INSERT INTO crabtel_private.sandbox_events
	SELECT
		ts, workspace_id, sandbox_id, agent_id, type, code, message, metadata, stored_at,
		last_seq + row_number() OVER (PARTITION BY workspace_id, sandbox_id ORDER BY stored_at)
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
