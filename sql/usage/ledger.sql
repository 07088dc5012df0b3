-- The ledger: from when each sandbox had which state, size and labels.  Entries are only ever added.
--
-- A sandbox's entries are packed into one row, so a report reads each sandbox once and sorts nothing.
-- src/storage/ledger/ packs them, and works out what they mean.

-- Kinds and witnesses are those of src/storage/ledger/changes.h.  A NULL leaves that part of the description as it
-- was.  An empty text or object, or a negative size, says that it is no longer known.
CREATE TYPE crabtel_private.change AS (
	workspace_id text, sandbox_id text, ts timestamptz, kind text, witness text,
	template text, vcpus double precision, memory_bytes bigint, labels jsonb, recorded_at timestamptz, sent_bytes bigint
);

-- Part 0 takes the new entries.  When it is full they move to a part of their own, so a write stays cheap.
-- All that the facts can bill lies from "first_ts" to "last_ts".  Before "sampled_until", samples may be billed.
CREATE TABLE crabtel_private.sandbox_ledgers (
	first_ts timestamptz,
	last_ts timestamptz,
	sampled_until timestamptz,
	part integer NOT NULL,
	earlier_parts integer NOT NULL,
	workspace_id text COLLATE "C" NOT NULL,
	sandbox_id text COLLATE "C" NOT NULL,
	changes bytea NOT NULL,
	texts jsonb,
	PRIMARY KEY (sandbox_id, workspace_id, part)
);
CREATE INDEX sandbox_ledgers_by_time ON crabtel_private.sandbox_ledgers (workspace_id, last_ts, first_ts)
WHERE part = 0 AND last_ts IS NOT NULL;
CREATE INDEX sandbox_ledgers_sampled ON crabtel_private.sandbox_ledgers (workspace_id, sampled_until)
WHERE part = 0 AND sampled_until IS NOT NULL;

CALL crabtel_private.restrict_rows('crabtel_private.sandbox_ledgers');
SELECT pg_extension_config_dump('crabtel_private.sandbox_ledgers', '');

CREATE FUNCTION crabtel_private.ledger_of(workspace text, sandbox text, entries crabtel_private.change[])
RETURNS crabtel_private.sandbox_ledgers
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_ledger_of';

CREATE FUNCTION crabtel_private.merged_ledger(known crabtel_private.sandbox_ledgers, news crabtel_private.sandbox_ledgers)
RETURNS crabtel_private.sandbox_ledgers
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_merged_ledger';

CREATE FUNCTION crabtel_private.continued_ledger(ledger crabtel_private.sandbox_ledgers) RETURNS crabtel_private.sandbox_ledgers
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_continued_ledger';

CREATE FUNCTION crabtel_private.last_state(ledger crabtel_private.sandbox_ledgers) RETURNS text
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_last_state';

CREATE FUNCTION crabtel_private.description_at(parts crabtel_private.sandbox_ledgers[], instant timestamptz)
RETURNS crabtel_private.change
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_description_at';

CREATE FUNCTION crabtel_private.changes_in(ledger crabtel_private.sandbox_ledgers) RETURNS SETOF crabtel_private.change
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE ROWS 5 AS 'MODULE_PATHNAME', 'crabtel_changes_in';

CREATE VIEW crabtel.sandbox_changes WITH (security_invoker) AS
SELECT DISTINCT
	ledger.workspace_id, ledger.sandbox_id, ts, kind, witness, template, vcpus, memory_bytes, labels, recorded_at, sent_bytes
FROM crabtel_private.sandbox_ledgers AS ledger, crabtel_private.changes_in(ledger);
COMMENT ON VIEW crabtel.sandbox_changes IS 'The ledger from which usage is billed; append-only';
COMMENT ON COLUMN crabtel.sandbox_changes.witness IS 'event, export, lease, list or statement';
COMMENT ON COLUMN crabtel.sandbox_changes.recorded_at IS 'When a size, labels or a template were given';

CREATE FUNCTION crabtel_private.change_at(
	workspace text, sandbox text, ts timestamptz, kind text, witness text, template text DEFAULT NULL
) RETURNS crabtel_private.change
LANGUAGE sql IMMUTABLE
RETURN ROW(workspace, sandbox, ts, kind, witness, template, NULL, NULL, NULL, NULL, NULL)::crabtel_private.change;

-- The kind of entry that says that a sandbox has this status.  Any other status is only a sign of life.
CREATE FUNCTION crabtel_private.kind_of_status(status text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN status IN ('creating', 'running', 'paused', 'hibernated', 'failed', 'deleted') THEN status ELSE 'seen' END;

-- The caller holds the sandboxes.  Returns the state that each ledger then ends in.
CREATE FUNCTION crabtel_private.record_changes(batch crabtel_private.change[])
RETURNS TABLE (workspace text, sandbox text, state text)
LANGUAGE plpgsql ROWS 10 AS $$
DECLARE
	written crabtel_private.sandbox_ledgers[];
	overfull crabtel_private.sandbox_ledgers;
BEGIN
	WITH stored AS (
		INSERT INTO crabtel_private.sandbox_ledgers AS known
		SELECT (news).*
		FROM (
			SELECT crabtel_private.ledger_of(workspace_id, sandbox_id, array_agg(entry))
			FROM unnest(batch) AS entry
			WHERE kind IS NOT NULL
			GROUP BY workspace_id, sandbox_id
			OFFSET 0
		) AS gathered (news)
		ON CONFLICT (sandbox_id, workspace_id, part) DO UPDATE
		SET (first_ts, last_ts, sampled_until, changes, texts) = (
			SELECT first_ts, last_ts, sampled_until, changes, texts FROM crabtel_private.merged_ledger(known, excluded)
		)
		RETURNING known
	)
	SELECT array_agg(known) INTO written FROM stored;

	FOR overfull IN SELECT * FROM unnest(written) WHERE octet_length(changes) > 1500 OR jsonb_array_length(texts) > 32 LOOP
		UPDATE crabtel_private.sandbox_ledgers
		SET (first_ts, last_ts, sampled_until, earlier_parts, changes, texts) = (
			SELECT first_ts, last_ts, sampled_until, earlier_parts, changes, texts FROM crabtel_private.continued_ledger(overfull)
		)
		WHERE (sandbox_id, workspace_id, part) = (overfull.sandbox_id, overfull.workspace_id, 0);
		overfull.part := overfull.earlier_parts + 1;
		INSERT INTO crabtel_private.sandbox_ledgers VALUES (overfull.*);
	END LOOP;

	IF written IS NOT NULL AND crabtel_private.has_warehouse() THEN
		INSERT INTO crabtel_private.dirty_ranges (store, workspace_id, sandbox_id)
		SELECT 'sandbox_ledgers', workspace_id, sandbox_id FROM unnest(written);
	END IF;
	RETURN QUERY
	SELECT workspace_id COLLATE "default", sandbox_id COLLATE "default", crabtel_private.last_state(ledger) FROM unnest(written) AS ledger;
END
$$;

-- An invoice looks for samples only where a ledger says that they may be billed.  So every sandbox has one.
CREATE FUNCTION crabtel_private.open_ledgers() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	INSERT INTO crabtel_private.sandbox_ledgers
	SELECT (empty).*
	FROM (SELECT crabtel_private.ledger_of(workspace_id, id, '{}') FROM inserted OFFSET 0) AS opened (empty)
	ON CONFLICT DO NOTHING;
	RETURN NULL;
END
$$;

CREATE TRIGGER open_ledgers AFTER INSERT ON crabtel.sandboxes REFERENCING NEW TABLE AS inserted
WHEN (NOT crabtel_private.is_restoring()) EXECUTE FUNCTION crabtel_private.open_ledgers();

CREATE FUNCTION crabtel_private.drop_earlier_parts() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	DELETE FROM crabtel_private.sandbox_ledgers WHERE (sandbox_id, workspace_id) = (OLD.sandbox_id, OLD.workspace_id);
	RETURN NULL;
END
$$;

CREATE TRIGGER drop_earlier_parts AFTER DELETE ON crabtel_private.sandbox_ledgers
FOR EACH ROW WHEN (OLD.part = 0 AND OLD.earlier_parts > 0 AND crabtel_private.is_expiring())
EXECUTE FUNCTION crabtel_private.drop_earlier_parts();

-- A worker may write a restored sandbox's ledger before the dumped one arrives.
CREATE FUNCTION crabtel_private.merge_restored_ledger() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	known crabtel_private.sandbox_ledgers;
BEGIN
	LOCK crabtel_private.sandbox_ledgers IN SHARE ROW EXCLUSIVE MODE;
	DELETE FROM crabtel_private.sandbox_ledgers
	WHERE (sandbox_id, workspace_id, part) = (NEW.sandbox_id, NEW.workspace_id, NEW.part)
	RETURNING * INTO known;
	RETURN CASE
		WHEN NOT FOUND THEN NEW
		WHEN known.earlier_parts > NEW.earlier_parts THEN crabtel_private.merged_ledger(known, NEW)
		ELSE crabtel_private.merged_ledger(NEW, known)
	END;
END
$$;

CREATE TRIGGER merge_restored BEFORE INSERT ON crabtel_private.sandbox_ledgers
FOR EACH ROW WHEN (crabtel_private.is_restoring() AND pg_trigger_depth() = 0)
EXECUTE FUNCTION crabtel_private.merge_restored_ledger();

GRANT SELECT ON crabtel.sandbox_changes TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.changes_in TO crabtel_reader;
