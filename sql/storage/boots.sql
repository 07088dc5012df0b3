-- Boots: one for each sandbox that was created or woken.  A boot arrives as a row of boot_events, or is made from
-- a "sandbox.running" event, which "from_event" records.

CREATE TABLE crabtel_private.boot_events (
	ts timestamptz NOT NULL,
	workspace_id text NOT NULL,
	sandbox_id text,
	agent_id text,
	template text,
	boot_mode text,
	boot_ms double precision,
	from_snapshot text,
	stored_at timestamptz NOT NULL,
	from_event boolean NOT NULL
);

-- Finds a boot that has come both ways.
CREATE INDEX boot_events_by_sandbox
ON crabtel_private.boot_events (sandbox_id, from_event, date_bin('1 ms', ts, '2000-01-01 00:00Z'));

CALL crabtel_private.make_log(
	'boot_events', 'How long each sandbox took to boot; append-only',
	'ts, workspace_id, sandbox_id, agent_id, template, boot_mode, boot_ms, from_snapshot, stored_at'
);

-- The upper bounds of boot_stats()'s buckets, in milliseconds.  The histograms for all time use them as bins.
CREATE FUNCTION crabtel_private.boot_bounds() RETURNS double precision[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN '{10,25,50,100,200,500,1000,2500,5000,10000,30000,Infinity}'::double precision[];

-- A wake is not counted.  The create of a boot that names its sandbox is in the ledger.
CREATE FUNCTION crabtel_private.measure_boot(boot crabtel_private.boot_events)
RETURNS SETOF crabtel_private.measured
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
	SELECT boot.workspace_id, ts, measure, coalesce(boot.template, ''), sandbox_id, bin, 1::bigint, total
	FROM (VALUES
		(true, boot.ts, 'boot', '', crabtel_private.bin(boot.boot_ms), boot.boot_ms),
		(boot.boot_mode <> 'cold', boot.ts, 'warm_boot', '', NULL, NULL),
		(boot.sandbox_id IS NULL, boot.ts, 'create', '', NULL, NULL)
	) AS measures (applies, ts, measure, sandbox_id, bin, total)
	WHERE applies AND boot.boot_mode IS DISTINCT FROM 'wake';
END;

-- Is this boot stored already?  Two feeds may stamp it 5 s apart.  IS TRUE hides the workspace from the planner, which might otherwise
-- choose the workspace's index and read all of its boots.
CREATE FUNCTION crabtel_private.has_boot(boot crabtel_private.boot_events, made_from_event boolean) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN EXISTS (
		SELECT
		FROM crabtel_private.boot_events
		WHERE sandbox_id = boot.sandbox_id AND from_event = made_from_event
			AND date_bin('1 ms', ts, '2000-01-01 00:00Z') BETWEEN boot.ts - interval '5.001 s' AND boot.ts + interval '5 s'
			AND (workspace_id = boot.workspace_id) IS TRUE
			AND (boot_mode IS DISTINCT FROM 'wake') = (boot.boot_mode IS DISTINCT FROM 'wake')
	);
END
$$;

-- Insert boots and count them.  PandaStack reports each boot both ways, so the later report is skipped.
-- The caller holds their sandboxes, so no other transaction is storing the same boots.
CREATE FUNCTION crabtel_private.insert_boots(batch crabtel_private.boot_events[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	stored crabtel_private.boot_events[];
BEGIN
	PERFORM crabtel_private.record_changes(ARRAY(
		SELECT crabtel_private.change_at(
			workspace_id, sandbox_id, ts, CASE boot_mode WHEN 'wake' THEN 'seen' ELSE 'booted' END, 'export', nullif(template, '')
		)
		FROM unnest(batch)
		WHERE from_event IS NOT TRUE AND sandbox_id IS NOT NULL
	));

	-- Every row is rewritten, so that a rival whose snapshot lacks these boots gets a serialization failure.
	UPDATE crabtel.sandboxes
	SET template = coalesce(sandboxes.template, boot.template), created_at = least(created_at, boot.ts)
	FROM (
		SELECT workspace_id, sandbox_id, (array_agg(template ORDER BY template IS NULL, ts DESC))[1] AS template, min(ts) AS ts
		FROM unnest(batch)
		WHERE from_event IS NOT TRUE
		GROUP BY workspace_id, sandbox_id
	) AS boot
	WHERE (sandboxes.workspace_id, id) = (boot.workspace_id, boot.sandbox_id);

	WITH inserted AS (
		INSERT INTO crabtel_private.boot_events
		SELECT
			ts, workspace_id, sandbox_id, agent_id, template, boot_mode, boot_ms, from_snapshot, stored_at,
			from_event IS TRUE
		FROM unnest(batch) AS boot
		WHERE NOT crabtel_private.has_boot(boot, made_from_event => true)
			AND NOT (from_event IS TRUE AND crabtel_private.has_boot(boot, made_from_event => false))
		RETURNING boot_events AS boot
	)
	SELECT array_agg(boot) INTO stored FROM inserted;

	PERFORM crabtel_private.add_histograms(
		ARRAY(SELECT measured FROM unnest(stored) AS boot, crabtel_private.measure_boot(boot) AS measured)
		|| ARRAY(
			SELECT ROW(
				workspace_id, '-infinity', 'boot', coalesce(template, ''), '',
				(SELECT min(bound) FROM unnest(crabtel_private.boot_bounds()) AS bound WHERE bound >= boot_ms),
				1, boot_ms
			)::crabtel_private.measured
			FROM unnest(stored)
			WHERE boot_ms IS NOT NULL AND boot_mode IS DISTINCT FROM 'wake'
		)
	);
END
$$;

CREATE FUNCTION crabtel_private.store_boots(batch crabtel_private.boot_events[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM crabtel_private.insert_boots(crabtel_private.claim_rows('boot', batch));
END
$$;

GRANT EXECUTE ON FUNCTION crabtel_private.boot_bounds TO crabtel_reader;

-- The rows as they go to the warehouse.
CREATE VIEW crabtel_private.shipped_boot_events AS
SELECT
	ts, workspace_id, stored_at, sandbox_id, agent_id, template, boot_mode, boot_ms, from_snapshot,
	crabtel_private.bin(boot_ms) AS bin
FROM crabtel_private.boot_events;
