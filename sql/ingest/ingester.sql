-- What the ingester reads and writes about its sources.

CREATE VIEW crabtel_private.enabled_sources AS
WITH settings AS (
	SELECT
		id, name, kind, location, workspace_id,
		via_lease, crabtel_private.bound_lease(via_lease, workspace_id, bound_lease_id, bound_workspace_id) AS via_lease_id,
		coalesce(
			extract(epoch FROM poll_interval) * 1000,
			CASE WHEN crabtel_private.is_polled(kind) THEN 15000 WHEN via_lease IS NULL THEN 250 ELSE 500 END
		)::bigint AS poll_ms,
		coalesce(extract(epoch FROM (options ->> 'idle_timeout')::interval) * 1000, 10000)::bigint
			AS idle_timeout_ms,
		coalesce(extract(epoch FROM (options ->> 'timeout')::interval) * 1000, 10000)::bigint AS timeout_ms,
		pg_size_bytes(coalesce(options ->> 'max_bytes', '64 MB')) AS max_bytes,
		coalesce((options ->> 'series_limit')::bigint, 20000) AS series_limit,
		options ->> 'token_path' AS token_path,
		options ->> 'ca_path' AS ca_path,
		options
	FROM crabtel.sources
	WHERE enabled
)
-- Each commit checks the digest, so the costly reading of the URL stays out of it.
SELECT
	*, settings::text AS digest, crabtel_private.is_being_restored(id) AS is_being_restored,
	btrim((crabtel_private.url_endpoint(location))[2], '[]') AS host, crabtel_private.url_port(location)::bigint AS port
FROM settings;

-- Keep a source from being deleted until we commit.  False if someone is doing that now.
CREATE FUNCTION crabtel_private.hold_source(source text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM FROM crabtel.sources WHERE id = source FOR KEY SHARE SKIP LOCKED;
	IF NOT FOUND THEN
		RETURN false;
	END IF;
	INSERT INTO crabtel_private.source_progress (source_id) VALUES (source) ON CONFLICT DO NOTHING;
	RETURN true;
END
$$;

-- Claim a source for writing.  False if it is being deleted or restored, or has changed since "seen_digest".
CREATE FUNCTION crabtel_private.claim_source(source text, seen_digest text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM
	FROM crabtel_private.enabled_sources
	WHERE id = source AND digest = seen_digest AND NOT is_being_restored;
	RETURN FOUND AND crabtel_private.hold_source(source);
END
$$;

CREATE FUNCTION crabtel_private.count_records(
	source text, more_accepted bigint, more_rejected bigint, more_past_retention bigint
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	UPDATE crabtel_private.source_progress
	SET accepted = accepted + more_accepted, rejected = rejected + more_rejected, last_record_at = now(),
		past_retention = past_retention + more_past_retention
	WHERE source_id = source;
END
$$;

CREATE FUNCTION crabtel_private.report_source(
	source text, new_state text, new_error_code text, new_error text, new_lag_bytes bigint,
	more_skipped bigint
) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	IF crabtel_private.is_being_restored(source) OR NOT crabtel_private.hold_source(source) THEN
		RETURN false;
	END IF;

	UPDATE crabtel_private.source_progress
	SET state = new_state,
		error_code = new_error_code,
		error = new_error,
		lag_bytes = new_lag_bytes,
		behind_since = CASE WHEN new_lag_bytes > 0 THEN coalesce(behind_since, now()) END,
		skipped = skipped + more_skipped
	WHERE source_id = source;
	RETURN true;
END
$$;

-- Files that were rotated before a location was first listed are history, and are not read.
CREATE FUNCTION crabtel_private.location_is_new(source text) RETURNS boolean
LANGUAGE sql STABLE
RETURN NOT EXISTS (
	SELECT
	FROM crabtel.sources
	JOIN crabtel_private.source_progress ON source_id = id
	WHERE id = source AND listed_location = location
);

CREATE FUNCTION crabtel_private.note_location(source text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	UPDATE crabtel_private.source_progress
	SET listed_location = (SELECT location FROM crabtel.sources WHERE id = source)
	WHERE source_id = source;
END;

CREATE FUNCTION crabtel_private.cursors_of(source text) RETURNS SETOF crabtel_private.cursors
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT * FROM crabtel_private.cursors WHERE source_id = source ORDER BY number;
END;

CREATE FUNCTION crabtel_private.forget_cursor(source text, cursor_number bigint) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	DELETE FROM crabtel_private.cursors WHERE source_id = source AND number = cursor_number;
END;

CREATE FUNCTION crabtel_private.save_cursor(moved crabtel_private.cursors) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.cursors VALUES (moved.*)
	ON CONFLICT (source_id, number) DO UPDATE
	SET (
		source_id, number, state, path, inode, bytes_read, lines_read, skipping,
		head_length, prefix_length, head_checksum, prefix_checksum, tail_checksum, table_layout
	) = ROW(excluded.*);
END
$$;

CREATE FUNCTION crabtel_private.add_gap(source text, path text, lines_read bigint) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	reason CONSTANT text := format(
		'gap: "%s" was truncated, deleted or moved away, and no copy was found; any lines after line %s are lost',
		path, lines_read
	);
BEGIN
	UPDATE crabtel_private.source_progress SET gaps = gaps + 1, last_gap = reason WHERE source_id = source;

	PERFORM crabtel_private.add_rejects(workspace_id, name, path, ARRAY[lines_read + 1], ARRAY[reason])
	FROM crabtel.sources
	WHERE id = source;
END
$$;
