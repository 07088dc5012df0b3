-- How long things are kept.

-- Each table that expire() trims.  "age" is compared with the cutoff of retention "name".
CREATE VIEW crabtel_private.expiring_tables (target, name, age, span, condition, batch) WITH (security_invoker) AS
SELECT 'crabtel_private.' || name, name, 'ts', interval '0', 'true', 10000 FROM crabtel_private.stores WHERE is_log
UNION ALL
VALUES
	('crabtel_private.packed_metrics', 'sandbox_metrics', 'hour', interval '1 hour', 'true', 200),
	('crabtel_private.revisions', 'revisions', 'created_at', '0', 'true', 10000),
	('crabtel_private.event_ids', 'revisions', 'received_at', '0', 'true', 10000),
	('crabtel_private.scrapes', 'metric_samples', 'hour', '1 hour', 'true', 1000),
	('crabtel_private.scrape_layouts', 'metric_samples', 'hour', '1 hour', $$NOT EXISTS (
		SELECT FROM crabtel_private.scrapes
		WHERE (workspace_id, hour, source) = (scrape_layouts.workspace_id, scrape_layouts.hour, scrape_layouts.source)
		OFFSET 0
	)$$, 1000),
	('crabtel_private.series_blocks', 'metric_samples', 'hour', '1 hour', 'true', 5000),
	('crabtel_private.alerts', 'alerts', 'resolved_at', '0', 'resolved_at IS NOT NULL', 10000),
	('crabtel.runs', 'runs', 'ended_at', '0', 'ended_at IS NOT NULL', 200),
	('crabtel.leases', 'leases', 'ended_at', '0', 'ended_at IS NOT NULL', 200),
	('crabtel_private.jobs', 'jobs', 'last_seen_at', '0', 'true', 1),
	('crabtel_private.sealed_metrics', 'rollups', 'hour', '1 hour', 'true', 10000),
	('crabtel_private.tallies', 'rollups', 'hour', '1 hour', $$hour > '-infinity'$$, 10000),
	('crabtel.sandboxes', 'rollups', 'status_at', '0', $$status = 'deleted'$$, 10000),
	('crabtel_private.sandbox_ledgers', 'rollups', 'last_ts', '0', $$part = 0 AND last_ts IS NOT NULL AND NOT EXISTS (
		SELECT FROM crabtel.sandboxes
		WHERE (workspace_id, id) = (sandbox_ledgers.workspace_id COLLATE "default", sandbox_id COLLATE "default")
		OFFSET 0
	)$$, 10000);

CREATE TABLE crabtel_private.retention (
	name text NOT NULL,
	keep interval NOT NULL,
	workspace_id text
		CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	-- Days and months are of fixed length here, so that no time zone moves a cutoff.
	keep_microseconds bigint GENERATED ALWAYS AS (extract(epoch FROM keep) * 1000000) STORED,
	UNIQUE NULLS NOT DISTINCT (name, workspace_id)
);

CALL crabtel_private.restrict_rows(
	'crabtel_private.retention',
	'workspace_id IS NULL OR workspace_id IN (TABLE crabtel_private.my_workspaces)'
);

-- Dumped longest first, so that a half-finished restore never expires rows that all settings together would keep.
SELECT pg_extension_config_dump('crabtel_private.retention', 'WHERE true ORDER BY keep_microseconds DESC');

-- The defaults of what is not a store.  A restore brings its own rows, and nothing expires until they arrive.
INSERT INTO crabtel_private.retention (name, keep)
SELECT *
FROM (VALUES
	('alerts', interval '90 days'), ('revisions', '365 days'),
	('leases', '90 days'), ('runs', '90 days'), ('jobs', '90 days'), ('rollups', '5 years')
) AS defaults
WHERE NOT crabtel_private.is_restoring();

CREATE FUNCTION crabtel_private.replace_retention() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF NOT EXISTS (SELECT FROM crabtel_private.expiring_tables WHERE name = NEW.name) THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('there is no retention named "%s"', NEW.name),
			HINT = (
				SELECT format('The names are: %s.', string_agg(DISTINCT name, ', '))
				FROM crabtel_private.expiring_tables
			);
	ELSIF extract(epoch FROM NEW.keep) NOT BETWEEN 1e-6 AND extract(epoch FROM interval '1000 years')
		OR (NEW.keep IS NULL AND NEW.workspace_id IS NULL)
	THEN
		RAISE invalid_parameter_value USING
			MESSAGE = format('retention of %s must be positive, and 1000 years at most', NEW.name);
	END IF;

	DELETE FROM crabtel_private.retention
	WHERE name = NEW.name AND workspace_id IS NOT DISTINCT FROM NEW.workspace_id;
	RETURN CASE WHEN NEW.keep IS NOT NULL THEN NEW END;
END
$$;

CREATE TRIGGER replace BEFORE INSERT ON crabtel_private.retention
FOR EACH ROW EXECUTE FUNCTION crabtel_private.replace_retention();

CREATE FUNCTION crabtel.set_retention(name text, keep interval, workspace_id text DEFAULT NULL)
RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel_private.retention VALUES (name, keep, workspace_id);
END;
COMMENT ON FUNCTION crabtel.set_retention IS
	'Set how long something is kept, by default or in one workspace; NULL ends a workspace''s own';

CREATE VIEW crabtel.retention WITH (security_invoker) AS
SELECT name, keep, workspace_id FROM crabtel_private.retention;
COMMENT ON VIEW crabtel.retention IS 'How long things are kept; a row without a workspace is the default';

-- What is older than this has expired.  Rollups last at least as long as what they are made from.
CREATE FUNCTION crabtel_private.cutoff(store text, workspace text) RETURNS timestamptz
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN now() - interval '1 microsecond' * (
		SELECT max(keep_microseconds)
		FROM unnest(CASE
			WHEN store = 'rollups' THEN store || ARRAY(SELECT name FROM crabtel_private.list_stores() WHERE has_rollups)
			ELSE ARRAY[store]
		END) AS needed (name)
		CROSS JOIN LATERAL (
			SELECT keep_microseconds
			FROM crabtel_private.retention
			WHERE retention.name = needed.name AND (workspace_id = workspace OR workspace_id IS NULL)
			ORDER BY workspace_id NULLS LAST
			LIMIT 1
		) AS rule
	);
END
$$;

GRANT SELECT ON crabtel.retention, crabtel_private.expiring_tables TO crabtel_reader;
GRANT INSERT ON crabtel_private.retention TO crabtel_admin;
GRANT EXECUTE ON FUNCTION crabtel.set_retention TO crabtel_admin;
