-- The ledger, and what is billed from it.

--@ instead CREATE TABLE crabtel_private.sandbox_events
ALTER TABLE crabtel_private.sandbox_events ADD lacks_change boolean;
--@ instead CALL crabtel_private.make_log( 'sandbox_events'

--@ instead CREATE TYPE crabtel.usage_line
ALTER TYPE crabtel.usage_line
	ADD ATTRIBUTE allocated_gib_hours double precision,
	ADD ATTRIBUTE estimated_hours double precision,
	ADD ATTRIBUTE unsized_hours double precision;

--@ instead CREATE TYPE crabtel.overview_bucket
ALTER TYPE crabtel.overview_bucket ADD ATTRIBUTE peak_sandboxes bigint;

--@ after CREATE FUNCTION crabtel_private.record_old_changes
DO $$
DECLARE
	batch crabtel_private.change[];
BEGIN
	FOR batch IN
		SELECT array_agg(entry)
		FROM (
			SELECT entry, row_number() OVER (ORDER BY (entry).sandbox_id COLLATE "C") / 5000
			FROM (
				SELECT crabtel_private.changes_of_old_sandbox(sandbox) FROM crabtel.sandboxes AS sandbox
				UNION ALL
				SELECT crabtel_private.change_of_event(event) FROM crabtel_private.sandbox_events AS event
				UNION ALL
				SELECT crabtel_private.changes_of_old_creates(hourly) FROM crabtel_private.tallies AS hourly
				WHERE measure = 'create' AND sandbox_id <> ''
			) AS old (entry)
		) AS numbered (entry, page)
		GROUP BY page
	LOOP
		PERFORM crabtel_private.record_changes(batch);
	END LOOP;
END
$$;
DELETE FROM crabtel_private.tallies WHERE measure = 'create' AND sandbox_id <> '';

-- Samples whose sandbox was deleted.
INSERT INTO crabtel_private.sandbox_ledgers
SELECT empty.*
FROM (
	SELECT workspace_id, sandbox_id FROM crabtel_private.hot_metrics
	UNION SELECT workspace_id, sandbox_id FROM crabtel_private.packed_metrics
	UNION SELECT workspace_id, sandbox_id FROM crabtel_private.sealed_metrics
) AS sampled, crabtel_private.ledger_of(workspace_id, sandbox_id, '{}') AS empty
ON CONFLICT DO NOTHING;

--@ run CREATE FUNCTION boot_panels

--@ last
DROP FUNCTION
	crabtel_private.usage_by_bucket, crabtel_private.usage_by_sandbox, crabtel_private.warehouse_sandboxes,
	crabtel_private.status_after, crabtel_private.note_sandboxes(text[], text[], text[]);
DROP TYPE crabtel_private.sandbox_facts;
