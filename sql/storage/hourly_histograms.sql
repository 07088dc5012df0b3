-- The rollups of boots, failures and requests: counts by hour, in bins of the value measured.
--
-- A writer adds hourly histograms with its rows, so they are never stale and count each row once.  rollup()
-- only merges those that have the same key.

CREATE FUNCTION crabtel_private.hour_of(instant timestamptz) RETURNS timestamptz
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN date_bin('1 hour', instant, '2000-01-01 00:00Z');

CREATE FUNCTION crabtel_private.bin(value double precision) RETURNS double precision
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_bin';

-- "count" things, from "ts" on, whose values are in "bin" and add up to "total".
CREATE TYPE crabtel_private.measured AS (
	workspace_id text,
	ts timestamptz,
	measure text,
	template text,
	sandbox_id text,
	bin double precision,
	count bigint,
	total double precision
);

-- The hourly histograms.  The table keeps its name, because dumps have it.
-- A template or sandbox that is not part of the key is ''.  Hour -infinity is for all time.
CREATE TABLE crabtel_private.tallies (
	hour timestamptz NOT NULL,
	first_ts timestamptz NOT NULL,
	total double precision,
	is_merged boolean NOT NULL,
	workspace_id text NOT NULL,
	measure text NOT NULL,
	template text NOT NULL,
	sandbox_id text NOT NULL,
	bins double precision[] NOT NULL,
	counts bigint[] NOT NULL
);
CREATE INDEX tallies_by_key ON crabtel_private.tallies (workspace_id, hour, measure, template, sandbox_id);
CREATE INDEX tallies_to_merge ON crabtel_private.tallies (hour) WHERE NOT is_merged;
CREATE INDEX tallies_of_all_time ON crabtel_private.tallies (workspace_id) WHERE hour = '-infinity';

CALL crabtel_private.restrict_rows('crabtel_private.tallies');
SELECT pg_extension_config_dump('crabtel_private.tallies', '');

CREATE FUNCTION crabtel_private.bins_of(tally crabtel_private.tallies)
RETURNS SETOF crabtel_private.measured
LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
	SELECT
		tally.workspace_id, tally.first_ts, tally.measure, tally.template, tally.sandbox_id, bin, count,
		CASE WHEN place = 1 THEN tally.total END
	FROM unnest(tally.bins, tally.counts) WITH ORDINALITY AS listed (bin, count, place);
END;

CREATE FUNCTION crabtel_private.add_histograms(batch crabtel_private.measured[], is_merged boolean DEFAULT false)
RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.tallies
	SELECT
		hour, min(first_ts), sum(total), add_histograms.is_merged, workspace_id, measure, template, sandbox_id,
		array_agg(bin), array_agg(count)
	FROM (
		SELECT
			crabtel_private.hour_of(ts) AS hour, workspace_id, measure, template, sandbox_id, bin,
			min(ts) AS first_ts, sum(count)::bigint AS count, sum(total) AS total
		FROM unnest(batch)
		GROUP BY 1, 2, 3, 4, 5, 6
	) AS binned
	GROUP BY hour, workspace_id, measure, template, sandbox_id;
END
$$;

-- Returns true if there may be more to merge.
CREATE FUNCTION crabtel_private.merge_histograms() RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
	step_size CONSTANT integer := 1000;
	fresh CONSTANT tid[] :=
		ARRAY(SELECT ctid FROM crabtel_private.tallies WHERE NOT is_merged ORDER BY hour LIMIT step_size);
	taken crabtel_private.measured[];
BEGIN
	WITH keys AS (
		SELECT DISTINCT workspace_id, hour, measure, template, sandbox_id
		FROM crabtel_private.tallies
		WHERE ctid = ANY (fresh)
	), merged_before AS (
		SELECT twin.ctid
		FROM keys
		CROSS JOIN LATERAL (
			SELECT ctid
			FROM crabtel_private.tallies
			WHERE (workspace_id, hour, measure, template, sandbox_id)
					= (keys.workspace_id, keys.hour, keys.measure, keys.template, keys.sandbox_id)
				AND is_merged
			LIMIT step_size
		) AS twin
	), deleted AS (
		DELETE FROM crabtel_private.tallies
		WHERE ctid = ANY (fresh || ARRAY(TABLE merged_before))
		RETURNING tallies AS hourly
	)
	SELECT array_agg(measured) INTO taken FROM deleted, crabtel_private.bins_of(hourly) AS measured;

	PERFORM crabtel_private.add_histograms(taken, is_merged => true);
	RETURN cardinality(fresh) = step_size;
END
$$;

-- Up to where a log has lost rows to expire().  Reports take those hours from the hourly histograms alone.
CREATE TABLE crabtel_private.horizons (workspace_id text NOT NULL, log text NOT NULL, ts timestamptz NOT NULL);
CREATE INDEX horizons_by_key ON crabtel_private.horizons (workspace_id, log);
ALTER TABLE crabtel_private.horizons ENABLE ROW LEVEL SECURITY;
SELECT pg_extension_config_dump('crabtel_private.horizons', '');

GRANT EXECUTE ON FUNCTION crabtel_private.bins_of TO crabtel_reader;
