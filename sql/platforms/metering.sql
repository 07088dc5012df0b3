-- Kind forkd_metering: each node's latest report, and the history that follows from it.

CREATE TABLE crabtel_private.metered_nodes (
	workspace_id text, source text, ts timestamptz NOT NULL, PRIMARY KEY (workspace_id, source)
) WITH (fillfactor = 50);

CREATE TABLE crabtel_private.meters (
	workspace_id text,
	source text,
	sandbox_id text,
	ts timestamptz NOT NULL,
	template text,
	unique_bytes bigint,
	shared_bytes bigint,
	disk_unique_bytes bigint,
	disk_shared_bytes bigint,
	egress_bytes bigint,
	gpu_count bigint,
	gpu_seconds double precision,
	is_polled boolean NOT NULL,
	endpoint text,
	PRIMARY KEY (workspace_id, source, sandbox_id)
) WITH (fillfactor = 50);
CREATE INDEX meters_by_sandbox ON crabtel_private.meters (sandbox_id);
CREATE INDEX meters_by_pod ON crabtel_private.meters (endpoint) WHERE endpoint IS NOT NULL;

CALL crabtel_private.restrict_rows('crabtel_private.metered_nodes');
SELECT pg_extension_config_dump('crabtel_private.metered_nodes', '');
CALL crabtel_private.restrict_rows('crabtel_private.meters');
SELECT pg_extension_config_dump('crabtel_private.meters', '');

-- Part number "place" of "whole", divided into "parts".  The first ones take the remainder, so that all add up exactly.
CREATE FUNCTION crabtel_private.equal_part(whole bigint, parts bigint, place bigint) RETURNS bigint
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(whole / parts + (place <= whole % parts)::integer, 0);

-- A template's shared pages count once on a node, at their largest.  A sandbox without one shares with none.
CREATE VIEW crabtel.sandbox_metering WITH (security_invoker) AS
SELECT
	workspace_id, source, sandbox_id, ts, template, unique_bytes, shared_bytes,
	crabtel_private.equal_part(max(shared_bytes) OVER forks, count(*) OVER forks, row_number() OVER ranked) AS portion_bytes,
	disk_unique_bytes, disk_shared_bytes,
	crabtel_private.equal_part(max(disk_shared_bytes) OVER forks, count(*) OVER forks, row_number() OVER ranked)
		AS disk_portion_bytes,
	egress_bytes, gpu_count, gpu_seconds, endpoint
FROM crabtel_private.meters
WINDOW
	forks AS (PARTITION BY workspace_id, source, endpoint, template, CASE WHEN template IS NULL THEN sandbox_id END),
	ranked AS (forks ORDER BY sandbox_id);
COMMENT ON VIEW crabtel.sandbox_metering IS 'Each sandbox in the latest report of its node or pod';
COMMENT ON COLUMN crabtel.sandbox_metering.portion_bytes IS 'Its equal part of its template''s shared pages';
COMMENT ON COLUMN crabtel.sandbox_metering.endpoint IS 'Where a mitos source asked for it; NULL for a node''s report';

CREATE VIEW crabtel.metering WITH (security_invoker) AS
SELECT
	source, workspace_id, node.ts, sandboxes,
	own AS unique_bytes, own + shared AS naive_bytes, own + once AS cow_aware_bytes, shared - once AS cow_savings_bytes,
	disk_own AS disk_unique_bytes, disk_own + disk_shared AS disk_naive_bytes,
	disk_own + disk_once AS disk_cow_aware_bytes, disk_shared - disk_once AS disk_cow_savings_bytes
FROM crabtel_private.metered_nodes AS node
CROSS JOIN LATERAL (
	SELECT
		count(*), coalesce(sum(unique_bytes), 0), coalesce(sum(shared_bytes), 0), coalesce(sum(portion_bytes), 0),
		coalesce(sum(disk_unique_bytes), 0), coalesce(sum(disk_shared_bytes), 0), coalesce(sum(disk_portion_bytes), 0)
	FROM crabtel.sandbox_metering AS meter
	WHERE meter.workspace_id = node.workspace_id AND meter.source = node.source
) AS sums (sandboxes, own, shared, once, disk_own, disk_shared, disk_once);
COMMENT ON VIEW crabtel.metering IS 'Each node''s memory and disk, counted per fork and with shared pages once';

-- Keep one sandbox's item of a report.  "pod" is the endpoint that gave it, or NULL for the source's own location.
CREATE FUNCTION crabtel_private.keep_meter(origin crabtel_private.origin, item jsonb, pod text, status text) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	listed crabtel.sandboxes;
BEGIN
	INSERT INTO crabtel_private.meters
	VALUES (
		origin.workspace_id, origin.source, item ->> 'ID', origin.ts, item ->> 'Template',
		(item -> 'MemoryUnique')::bigint, (item -> 'MemoryShared')::bigint, (item -> 'DiskUnique')::bigint,
		(item -> 'DiskShared')::bigint, (item -> 'EgressBytes')::bigint, (item -> 'GPUCount')::bigint,
		(item -> 'GPUSeconds')::double precision, origin.sender = 'source', pod
	)
	ON CONFLICT (workspace_id, source, sandbox_id) DO UPDATE
	SET (
		workspace_id, source, sandbox_id, ts, template, unique_bytes, shared_bytes, disk_unique_bytes, disk_shared_bytes,
		egress_bytes, gpu_count, gpu_seconds, is_polled, endpoint
	) = ROW(excluded.*);

	listed.id := item ->> 'ID';
	listed.template := item ->> 'Template';
	listed.status := status;

	-- The counter began with the sandbox, so its first reading is traffic too.
	IF item ? 'EgressBytes' THEN
		listed.first_egress_bytes := (item -> 'EgressBytes')::bigint;
		listed.first_egress_at := origin.ts;
	END IF;
	PERFORM crabtel_private.mirror_sandbox(origin, listed, yields => true);
END
$$;

CREATE FUNCTION crabtel_private.store_meter(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE plpgsql AS $$
BEGIN
	IF NOT item ? 'ID' THEN
		RETURN '"ID" is missing';
	END IF;

	-- A node knows all forks that share a template, so its report replaces one that a mitos source got.
	DELETE FROM crabtel_private.meters
	WHERE workspace_id = origin.workspace_id AND sandbox_id = item ->> 'ID' AND endpoint IS NOT NULL;

	PERFORM crabtel_private.keep_meter(origin, item, pod => NULL, status => 'running');
	RETURN NULL;
END
$$;

CREATE FUNCTION crabtel_private.conclude_metering(origin crabtel_private.origin, identities jsonb[], coverage text)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	kept CONSTANT text[] := crabtel_private.listed_ids(identities, 'ID');
BEGIN
	IF coverage IS NOT NULL THEN
		DELETE FROM crabtel_private.meters
		WHERE workspace_id = origin.workspace_id AND source = origin.source AND ts <> origin.ts AND sandbox_id <> ALL (kept);
		PERFORM crabtel_private.end_sandboxes_except(origin, kept);
	END IF;

	INSERT INTO crabtel_private.metered_nodes VALUES (origin.workspace_id, origin.source, origin.ts)
	ON CONFLICT (workspace_id, source) DO UPDATE SET ts = origin.ts;

	INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes, net_tx_bytes)
	SELECT ts, workspace_id, sandbox_id, unique_bytes + portion_bytes, egress_bytes
	FROM crabtel.sandbox_metering
	WHERE workspace_id = origin.workspace_id AND source = origin.source AND ts = origin.ts
		AND num_nonnulls(unique_bytes, egress_bytes) > 0;
END
$$;

GRANT SELECT ON crabtel.sandbox_metering, crabtel.metering TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.equal_part TO crabtel_reader;
