-- Builds the ledger from what version 1.0 has stored: in the update, and while one of its dumps is restored.
--
-- A restore brings the tables in any order, and has no end that a trigger could see.  But a ledger is a set, so each
-- row can add its own entries as it arrives.  A row of 1.0 is told by a column that its dump lacks, which gets a default.

-- A status that has no time was typed in, and is no fact about the sandbox's life.
CREATE FUNCTION crabtel_private.changes_of_old_sandbox(sandbox crabtel.sandboxes) RETURNS SETOF crabtel_private.change
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
	SELECT
		sandbox.workspace_id, sandbox.id, sandbox.created_at, 'known', 'statement', sandbox.template, sandbox.vcpus,
		sandbox.memory_bytes, nullif(sandbox.labels, '{}'), '2000-01-01 00:00Z'::timestamptz, NULL::bigint
	UNION ALL
	SELECT *
	FROM crabtel_private.change_at(
		sandbox.workspace_id, sandbox.id, sandbox.status_at, crabtel_private.kind_of_status(sandbox.status),
		CASE WHEN sandbox.status_at <= sandbox.last_event_at THEN 'event' ELSE 'list' END
	)
	WHERE isfinite(sandbox.status_at)
	UNION ALL
	SELECT sandbox.workspace_id, sandbox.id, sandbox.first_egress_at, 'metered', 'list', NULL, NULL, NULL, NULL, NULL, sandbox.first_egress_bytes
	WHERE isfinite(sandbox.first_egress_at) AND sandbox.first_egress_bytes IS NOT NULL;
END;

-- Its boots may have expired, so the creates of a sandbox's hour stay as they were counted.
CREATE FUNCTION crabtel_private.changes_of_old_creates(hourly crabtel_private.tallies) RETURNS SETOF crabtel_private.change
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
	SELECT entry.*
	FROM generate_series(1, (SELECT sum(count) FROM unnest(hourly.counts) AS count)::integer) AS place,
		crabtel_private.change_at(
			hourly.workspace_id, hourly.sandbox_id, hourly.first_ts + (place - 1) * interval '1 us', 'counted', 'event',
			nullif(hourly.template, '')
		) AS entry;
END;

CREATE FUNCTION crabtel_private.record_old_changes(entries crabtel_private.change[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	-- With pg_restore -j, the tables take turns.
	LOCK crabtel_private.sandbox_ledgers IN SHARE ROW EXCLUSIVE MODE;
	PERFORM crabtel_private.record_changes(entries);
END
$$;

CREATE FUNCTION crabtel_private.record_old_sandbox() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.record_old_changes(ARRAY(SELECT crabtel_private.changes_of_old_sandbox(NEW)));
	NEW.listed_at := NULL;
	RETURN NEW;
END
$$;

CREATE FUNCTION crabtel_private.record_old_event() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.record_old_changes(ARRAY[crabtel_private.change_of_event(NEW)]);
	NEW.lacks_change := NULL;
	RETURN NEW;
END
$$;

CREATE FUNCTION crabtel_private.record_old_creates() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.record_old_changes(ARRAY(SELECT crabtel_private.changes_of_old_creates(NEW)));
	RETURN NULL;
END
$$;

CREATE FUNCTION crabtel_private.mark_of_old_dump() RETURNS timestamptz
LANGUAGE sql STABLE
RETURN CASE WHEN crabtel_private.is_restoring() THEN timestamptz '-infinity' END;
GRANT EXECUTE ON FUNCTION crabtel_private.mark_of_old_dump TO crabtel_writer;

ALTER TABLE crabtel.sandboxes ALTER listed_at SET DEFAULT crabtel_private.mark_of_old_dump();
CREATE TRIGGER record_old BEFORE INSERT ON crabtel.sandboxes
FOR EACH ROW WHEN (NEW.listed_at = '-infinity' AND crabtel_private.is_restoring())
EXECUTE FUNCTION crabtel_private.record_old_sandbox();

ALTER TABLE crabtel_private.sandbox_events ALTER lacks_change SET DEFAULT true;
CREATE TRIGGER record_old BEFORE INSERT ON crabtel_private.sandbox_events
FOR EACH ROW WHEN (NEW.lacks_change) EXECUTE FUNCTION crabtel_private.record_old_event();

CREATE TRIGGER record_old BEFORE INSERT ON crabtel_private.tallies
FOR EACH ROW WHEN (NEW.measure = 'create' AND NEW.sandbox_id <> '') EXECUTE FUNCTION crabtel_private.record_old_creates();
