-- Scraped series.  src/storage/series/ packs and unpacks the bytes; docs/storage.md explains them.

-- "names" has the CRC-32C of each metric's name, which is small enough to stay in the row.
CREATE TABLE crabtel_private.scrape_layouts (
	hour timestamptz NOT NULL,
	digest bigint NOT NULL,
	workspace_id text COLLATE "C" NOT NULL,
	source text COLLATE "C" NOT NULL,
	names integer[] NOT NULL,
	series bytea NOT NULL
);
CREATE INDEX scrape_layouts_by_key ON crabtel_private.scrape_layouts (workspace_id, hour, source, digest);

CREATE TABLE crabtel_private.scrapes (
	hour timestamptz NOT NULL,
	digest bigint NOT NULL,
	first_ts timestamptz NOT NULL,
	last_ts timestamptz NOT NULL,
	stored_at timestamptz NOT NULL,
	workspace_id text COLLATE "C" NOT NULL,
	source text COLLATE "C" NOT NULL,
	samples bytea NOT NULL
) WITH (toast_tuple_target = 8160);
CREATE INDEX scrapes_by_key ON crabtel_private.scrapes (workspace_id, hour, source, last_ts);

CREATE TABLE crabtel_private.series_blocks (
	hour timestamptz NOT NULL,
	stored_at timestamptz NOT NULL,
	workspace_id text COLLATE "C" NOT NULL,
	source text COLLATE "C" NOT NULL,
	name text COLLATE "C" NOT NULL,
	block bytea NOT NULL
) WITH (toast_tuple_target = 8160);
CREATE INDEX series_blocks_by_key ON crabtel_private.series_blocks (workspace_id, hour, source);
CREATE INDEX series_blocks_by_name ON crabtel_private.series_blocks (name, hour, source);

DO $$
DECLARE
	stored record;
BEGIN
	FOR stored IN
		SELECT * FROM (VALUES ('scrape_layouts', 'series'), ('scrapes', 'samples'), ('series_blocks', 'block')) AS t (name, bytes)
	LOOP
		EXECUTE format(
			'ALTER TABLE crabtel_private.%I ALTER %I SET STORAGE external, ENABLE ROW LEVEL SECURITY', stored.name, stored.bytes
		);
		PERFORM pg_extension_config_dump('crabtel_private.' || stored.name, '');
	END LOOP;
END
$$;

-- Packing waits while scrapes are being restored, since it deletes layouts that scrapes still to come may need.
CREATE FUNCTION crabtel_private.note_restored_scrapes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.note_restore('scrapes');
	RETURN NULL;
END
$$;

CREATE TRIGGER note_restore BEFORE INSERT ON crabtel_private.scrapes
WHEN (crabtel_private.is_restoring()) EXECUTE FUNCTION crabtel_private.note_restored_scrapes();

CREATE FUNCTION crabtel_private.series_handler() RETURNS fdw_handler
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_series_handler';

CREATE FOREIGN DATA WRAPPER crabtel_series HANDLER crabtel_private.series_handler;
CREATE SERVER crabtel_series FOREIGN DATA WRAPPER crabtel_series;

-- The columns are those of src/storage/scan/series_scan.c.
CREATE FOREIGN TABLE crabtel.metric_samples (
	ts timestamptz, workspace_id text, source text, name text, labels jsonb, value double precision
) SERVER crabtel_series;
COMMENT ON FOREIGN TABLE crabtel.metric_samples IS 'Scraped samples; one per series and instant';

-- Returns whether the layout is there.  The lock keeps it there until we commit.
CREATE FUNCTION crabtel_private.add_scrape(
	workspace text, source_name text, wanted_hour timestamptz, layout bigint, first timestamptz, last timestamptz,
	packed bytea
) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.scrapes
	VALUES (wanted_hour, layout, first, last, clock_timestamp(), workspace, source_name, packed);

	PERFORM
	FROM crabtel_private.scrape_layouts
	WHERE (workspace_id, hour, source, digest) = (workspace, wanted_hour, source_name, layout)
	LIMIT 1 FOR KEY SHARE SKIP LOCKED;
	RETURN FOUND;
END
$$;

CREATE FUNCTION crabtel_private.add_layout(
	workspace text, source_name text, wanted_hour timestamptz, layout bigint, checksums integer[], packed bytea
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.scrape_layouts
	VALUES (wanted_hour, layout, workspace, source_name, ARRAY(SELECT DISTINCT unnest(checksums)), packed);
END
$$;

-- The workspaces that have scraped series, without a look at each row.
CREATE FUNCTION crabtel_private.scraped_workspaces() RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN ARRAY(
		WITH RECURSIVE found (workspace) AS (
			SELECT '' COLLATE "C"
			UNION ALL
			SELECT least(
				(SELECT min(workspace_id) FROM crabtel_private.scrape_layouts WHERE workspace_id > workspace),
				(SELECT min(workspace_id) FROM crabtel_private.series_blocks WHERE workspace_id > workspace)
			)
			FROM found
			WHERE workspace IS NOT NULL
		)
		SELECT workspace FROM found WHERE workspace > ''
	);
END
$$;

-- Here and below, a NULL or an empty array stands for any.
CREATE FUNCTION crabtel_private.series_hours(
	workspace text, source_name text, wanted text[], checksums integer[], since timestamptz, through timestamptz
) RETURNS TABLE (workspace_id text, source text, hour timestamptz)
LANGUAGE plpgsql STABLE AS $$
DECLARE
	workspaces CONSTANT text[] := CASE WHEN workspace IS NULL THEN crabtel_private.scraped_workspaces() ELSE ARRAY[workspace] END;
	first_hour CONSTANT timestamptz := crabtel_private.hour_of(greatest(since, '0001-01-01 00:00Z'));
BEGIN
	RETURN QUERY
	SELECT DISTINCT stored.*
	FROM (
		SELECT layout.workspace_id, layout.source, layout.hour
		FROM crabtel_private.scrape_layouts AS layout
		WHERE layout.workspace_id = ANY (workspaces) AND layout.hour BETWEEN first_hour AND through
			AND (checksums = '{}' OR layout.names && checksums)
		UNION ALL
		SELECT block.workspace_id, block.source, block.hour
		FROM crabtel_private.series_blocks AS block
		WHERE wanted = '{}' AND block.workspace_id = ANY (workspaces) AND block.hour BETWEEN first_hour AND through
		UNION ALL
		SELECT named.*
		FROM unnest(wanted) AS metric
		CROSS JOIN LATERAL (
			SELECT block.workspace_id, block.source, block.hour
			FROM crabtel_private.series_blocks AS block
			WHERE block.name = metric AND block.hour BETWEEN first_hour AND through
			OFFSET 0
		) AS named
		WHERE named.workspace_id = ANY (workspaces)
	) AS stored
	WHERE coalesce(stored.source = source_name, true)
	ORDER BY 1, 2, 3;
END
$$;

CREATE FUNCTION crabtel_private.blocks_of(
	workspace text, source_name text, wanted_hour timestamptz, wanted text[], max_bytes bigint
) RETURNS TABLE (row_id tid, name text, block bytea)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT row_id, name, block
	FROM (
		SELECT ctid AS row_id, * FROM crabtel_private.series_blocks
		WHERE wanted = '{}' AND (workspace_id, hour, source) = (workspace, wanted_hour, source_name)
		UNION ALL
		SELECT named.*
		FROM unnest(wanted) AS metric
		CROSS JOIN LATERAL (
			SELECT ctid, * FROM crabtel_private.series_blocks WHERE (name, hour, source) = (metric, wanted_hour, source_name)
			OFFSET 0
		) AS named
	) AS stored
	WHERE workspace_id = workspace AND octet_length(block) <= max_bytes
	ORDER BY stored_at;
END;

CREATE FUNCTION crabtel_private.scrapes_of(
	workspace text, source_name text, wanted_hour timestamptz, since timestamptz, through timestamptz
) RETURNS TABLE (row_id tid, digest bigint, samples bytea)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT ctid, digest, samples
	FROM crabtel_private.scrapes
	WHERE (workspace_id, hour, source) = (workspace, wanted_hour, source_name) AND last_ts >= since AND first_ts <= through
	ORDER BY stored_at;
END;

CREATE FUNCTION crabtel_private.layout_of(
	workspace text, source_name text, wanted_hour timestamptz, layout bigint, checksums integer[]
) RETURNS TABLE (is_wanted boolean, series bytea)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT checksums = '{}' OR names && checksums, series
	FROM crabtel_private.scrape_layouts
	WHERE (workspace_id, hour, source, digest) = (workspace, wanted_hour, source_name, layout)
	LIMIT 1;
END;

-- The first closed hour with scrapes after this one.
CREATE FUNCTION crabtel_private.hour_to_pack(after_workspace text, after_source text, after_hour timestamptz)
RETURNS TABLE (workspace_id text, source text, hour timestamptz)
LANGUAGE plpgsql STABLE SET enable_sort = off AS $$
BEGIN
	RETURN QUERY
	SELECT scrape.workspace_id, scrape.source, scrape.hour
	FROM crabtel_private.scrapes AS scrape
	WHERE (scrape.workspace_id, scrape.hour, scrape.source) > (after_workspace, after_hour, after_source)
		AND scrape.hour < crabtel_private.hour_of(now()) AND NOT (SELECT crabtel_private.is_being_restored('scrapes'))
	ORDER BY scrape.workspace_id, scrape.hour, scrape.source
	LIMIT 1;
END
$$;

CREATE FUNCTION crabtel_private.replace_scrapes(
	workspace text, source_name text, wanted_hour timestamptz, packed tid[], merged tid[], metrics text[], blocks bytea[]
) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	digests bigint[];
	free_layouts tid[];
BEGIN
	WITH deleted AS (
		DELETE FROM crabtel_private.scrapes WHERE ctid = ANY (packed) RETURNING digest
	)
	SELECT array_agg(DISTINCT digest) INTO digests FROM deleted;
	DELETE FROM crabtel_private.series_blocks WHERE ctid = ANY (merged);

	INSERT INTO crabtel_private.series_blocks
	SELECT wanted_hour, clock_timestamp(), workspace, source_name, metric, bytes
	FROM unnest(metrics, blocks) AS made (metric, bytes);

	-- It takes a new snapshot, after the lock, to see every scrape that counts on a layout.
	IF current_setting('transaction_isolation') = 'read committed' THEN
		free_layouts := ARRAY(
			SELECT ctid
			FROM crabtel_private.scrape_layouts
			WHERE (workspace_id, hour, source) = (workspace, wanted_hour, source_name) AND digest = ANY (digests)
			FOR UPDATE SKIP LOCKED
		);
		DELETE FROM crabtel_private.scrape_layouts
		WHERE ctid = ANY (free_layouts) AND digest <> ALL (ARRAY(
			SELECT DISTINCT digest FROM crabtel_private.scrapes
			WHERE (workspace_id, hour, source) = (workspace, wanted_hour, source_name)
		));
	END IF;
END
$$;

CALL crabtel_private.publish_store('metric_samples');
