-- The warehouse's tables, in what both ClickHouse 18.16 and current releases take.
--
-- Each follows from the relation shipped_NAME beside its store.  That has bins and failures worked out, so
-- that the warehouse's reports cannot differ from ours.
--
-- Its first three columns are the time, the workspace, and what tells a
-- row from the others of that instant: a sandbox, or stored_at, which becomes a hash of the whole row.
-- So a column that is added to a log's view must be left out of that hash; see src/warehouse/shipment.c.

CREATE VIEW crabtel_private.shipped_sandboxes AS
SELECT
	now() AS ts, workspace_id, id AS sandbox_id, template, vcpus, labels::text, first_egress_bytes,
	(extract(epoch FROM first_egress_at) * 1000000)::bigint AS first_egress_us
FROM (
	SELECT workspace_id, id, template, vcpus, labels, first_egress_bytes,
		CASE WHEN isfinite(first_egress_at) THEN first_egress_at END AS first_egress_at
	FROM crabtel.sandboxes
) AS sandbox;

-- Each node has its own version of a ledger.  The rows of one shipment must differ in their time.
CREATE VIEW crabtel_private.shipped_sandbox_ledgers AS
SELECT
	now() + part * interval '1 us' AS ts, workspace_id, sandbox_id,
	concat_ws('/', (SELECT system_identifier FROM pg_control_system()), current_database(), part) AS origin,
	(extract(epoch FROM first_ts) * 1000000)::bigint AS first_us,
	(extract(epoch FROM CASE WHEN last_ts = 'infinity' THEN '10000-01-01 00:00Z' ELSE last_ts END) * 1000000)::bigint AS last_us,
	encode(changes, 'hex') AS changes, texts::text
FROM crabtel_private.sandbox_ledgers;

-- 18.16 has no DateTime64, so the exact time stands beside a DateTime, in microseconds.
CREATE VIEW crabtel_private.warehouse_columns AS
SELECT store, 0 AS place, 'ts' AS name, 'DateTime(''UTC'')' AS type FROM crabtel_private.shipped
UNION ALL
SELECT
	store, attnum, CASE attname WHEN 'ts' THEN 'ts_us' WHEN 'stored_at' THEN 'row_id' ELSE attname::text END,
	CASE
		WHEN attname = 'ts' THEN 'Int64'
		WHEN attname = 'stored_at' THEN 'UInt64'
		WHEN atttypid = 'text'::regtype THEN 'String'
		WHEN atttypid = 'bigint'::regtype THEN 'Nullable(Int64)'
		WHEN atttypid = 'double precision'::regtype THEN 'Nullable(Float64)'
		WHEN atttypid = 'boolean'::regtype THEN 'Nullable(UInt8)'
	END
FROM crabtel_private.shipped
JOIN pg_attribute ON attrelid = to_regclass('crabtel_private.shipped_' || store) AND attnum > 0;

CREATE FUNCTION crabtel_private.warehouse_table(store text) RETURNS text
LANGUAGE sql STABLE
RETURN (SELECT database FROM crabtel.warehouse) || '.' || store;

-- A sandbox's samples stay on one shard, which can then summarize them by itself.
CREATE FUNCTION crabtel_private.sharding_key(store text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN store IN ('sandboxes', 'sandbox_ledgers', 'sandbox_metrics') THEN 'cityHash64(workspace_id, sandbox_id)' ELSE 'row_id' END;

CREATE FUNCTION crabtel_private.table_statements(target crabtel.warehouse, store_name text) RETURNS text[]
LANGUAGE sql STABLE
RETURN (
	SELECT array_remove(ARRAY[
		format(
			'CREATE TABLE IF NOT EXISTS %s.%s%s (%s) ENGINE = %s',
			target.database, store_name, CASE WHEN target.cluster IS NOT NULL THEN '_local' END, columns,
			CASE store_name
				WHEN 'sandboxes' THEN 'ReplacingMergeTree(version) ORDER BY (workspace_id, sandbox_id)'
				WHEN 'sandbox_ledgers' THEN 'ReplacingMergeTree(version) ORDER BY (workspace_id, sandbox_id, origin)'
				WHEN 'sandbox_metrics' THEN
					'ReplacingMergeTree PARTITION BY toYYYYMM(ts) ORDER BY (workspace_id, toStartOfHour(ts), sandbox_id, ts_us)'
				ELSE 'ReplacingMergeTree PARTITION BY toYYYYMM(ts) ORDER BY (workspace_id, ts, row_id)'
			END
		),
		CASE WHEN target.cluster IS NOT NULL THEN format(
			'CREATE TABLE IF NOT EXISTS %1$s.%2$s (%3$s) ENGINE = Distributed(''%4$s'', ''%1$s'', ''%2$s_local'', %5$s)',
			target.database, store_name, columns, target.cluster, crabtel_private.sharding_key(store_name)
		) END
	], NULL)
	FROM (
		SELECT string_agg(name || ' ' || type, ', ' ORDER BY place)
			|| CASE WHEN store_name IN ('sandboxes', 'sandbox_ledgers') THEN ', version UInt64 DEFAULT toUInt64(ts_us)' ELSE '' END
		FROM crabtel_private.warehouse_columns
		WHERE store = store_name
	) AS listed (columns)
);

CREATE FUNCTION crabtel.warehouse_schema() RETURNS SETOF text
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
BEGIN ATOMIC
	SELECT statement
	FROM crabtel.warehouse, unnest(
		('CREATE DATABASE IF NOT EXISTS ' || database) || ARRAY(
			SELECT unnest(crabtel_private.table_statements(warehouse, store)) FROM crabtel_private.shipped
		)
	) AS statement;
END;
COMMENT ON FUNCTION crabtel.warehouse_schema IS 'The statements that make crabtel''s tables, for each server of the warehouse';

CREATE FUNCTION crabtel_private.schema_query() RETURNS text
LANGUAGE sql STABLE
RETURN (
	SELECT format(
		'SELECT table, name, type FROM system.columns WHERE database = ''%1$s'' '
		'UNION ALL SELECT name, '''', engine FROM system.tables WHERE database = ''%1$s'' '
		'UNION ALL SELECT '''', name, '''' FROM system.settings WHERE name = ''wait_for_async_insert'' FORMAT TabSeparatedRaw',
		database
	)
	FROM crabtel.warehouse
);

-- From one server's answer to that: what is wrong with its tables, or else what would make the missing ones.
CREATE FUNCTION crabtel_private.judge_schema(answer text, OUT problem text, OUT statements text[])
LANGUAGE plpgsql STABLE AS $$
DECLARE
	target CONSTANT crabtel.warehouse := (SELECT warehouse FROM crabtel.warehouse);
	is_incomplete boolean;
BEGIN
	WITH present AS (
		SELECT fields[1] AS store, fields[2] AS name, fields[3] AS type
		FROM string_to_table(answer, E'\n') AS line, string_to_array(line, E'\t') AS fields
	), layers (suffix, engine) AS (
		SELECT '', CASE WHEN target.cluster IS NULL THEN 'ReplacingMergeTree' ELSE 'Distributed' END
		UNION ALL
		SELECT '_local', 'ReplacingMergeTree' WHERE target.shard_urls <> '{}'
	), needed (store, name, type, pattern) AS (
		SELECT store || suffix, name, type, type FROM crabtel_private.warehouse_columns, layers
		UNION ALL
		SELECT store || suffix, '', engine, '%' || engine FROM crabtel_private.shipped, layers
	)
	SELECT
		min(format(
			'table %s.%s is not crabtel''s: it needs %s %s; choose another database, or see crabtel.warehouse_schema()',
			target.database, needed.store, coalesce('column ' || nullif(needed.name, ''), 'engine'), needed.type
		)) FILTER (WHERE needed.store IN (SELECT store FROM present)),
		count(*) > 0
	INTO problem, is_incomplete
	FROM needed
	WHERE NOT EXISTS (
		SELECT FROM present WHERE (present.store, present.name) = (needed.store, needed.name) AND present.type LIKE needed.pattern
	);

	IF problem IS NULL AND is_incomplete AND target.cluster IS NOT NULL AND target.shard_urls = '{}' THEN
		problem := 'the tables are missing; give shard_urls, or run crabtel.warehouse_schema() on each server';
	END IF;
	statements := ARRAY(SELECT crabtel.warehouse_schema() WHERE is_incomplete);
END
$$;

-- From the same answer.
CREATE FUNCTION crabtel_private.has_async_inserts(answer text) RETURNS boolean
LANGUAGE sql IMMUTABLE
RETURN E'\twait_for_async_insert\t' = ANY (string_to_array(answer, E'\n'));

-- For each shard: its weight, how many servers it has, and whether the one that is asked is among them.
CREATE FUNCTION crabtel_private.layout_query() RETURNS text
LANGUAGE sql STABLE
RETURN (
	SELECT format(
		'SELECT toUInt64(any(shard_weight)), count(), toUInt64(max(is_local)) FROM system.clusters WHERE cluster = ''%s'' '
		'GROUP BY shard_num ORDER BY shard_num FORMAT RowBinary',
		cluster
	)
	FROM crabtel.warehouse
);

CREATE FUNCTION crabtel_private.text_for_warehouse(content text) RETURNS bytea
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_text_for_warehouse';

-- Text reaches ClickHouse as hex digits, so none of it can be SQL there.
CREATE FUNCTION crabtel_private.warehouse_text(content text) RETURNS text
LANGUAGE sql STABLE
RETURN 'unhex(''' || encode(crabtel_private.text_for_warehouse(content), 'hex') || ''')';

-- A list for IN, which takes only literals.  Each byte is escaped.
CREATE FUNCTION crabtel_private.warehouse_texts(contents text[]) RETURNS text
LANGUAGE sql STABLE
RETURN (
	SELECT string_agg(
		'''' || regexp_replace(encode(crabtel_private.text_for_warehouse(content), 'hex'), '..', E'\\\\x\\&', 'g') || '''', ',' ORDER BY place
	)
	FROM unnest(contents) WITH ORDINALITY AS listed (content, place)
);

CREATE FUNCTION crabtel_private.microseconds(instant timestamptz) RETURNS bigint
LANGUAGE sql IMMUTABLE
RETURN extract(epoch FROM (least(greatest(instant, '0001-01-01 00:00Z'), '10000-01-01 00:00Z')) AT TIME ZONE 'UTC') * 1000000;

-- The DateTime lets ClickHouse skip parts.  It is held within 1970 to 2100, as src/warehouse/shipment.c holds it.
CREATE FUNCTION crabtel_private.warehouse_range(workspace text, first_us bigint, last_us bigint) RETURNS text
LANGUAGE sql STABLE
RETURN format(
	'workspace_id = %s AND ts >= toDateTime(%s) AND ts <= toDateTime(%s) AND ts_us >= %s AND ts_us <= %s',
	crabtel_private.warehouse_text(workspace), least(greatest(first_us / 1000000, 0), 4102444800),
	least(greatest(last_us / 1000000, 0), 4102444800), first_us, last_us
);

GRANT EXECUTE ON FUNCTION crabtel.warehouse_schema TO crabtel_admin;
