-- What the keeper reads and writes as it ships.  src/warehouse/shipment.c and src/workers/keeper/ call these.

-- Returns true if there may be more.
CREATE FUNCTION crabtel_private.merge_dirty_ranges() RETURNS boolean
LANGUAGE plpgsql AS $$
DECLARE
	step_size CONSTANT integer := 20000;
	taken CONSTANT tid[] := ARRAY(SELECT ctid FROM crabtel_private.dirty_ranges WHERE store > '' LIMIT step_size);
BEGIN
	WITH deleted AS (
		DELETE FROM crabtel_private.dirty_ranges WHERE ctid = ANY (taken) RETURNING *
	)
	INSERT INTO crabtel_private.backlog AS known (store, workspace_id, sandbox_id, hour, first_ts, last_ts, noted_at)
	SELECT
		store, workspace_id, sandbox_id, coalesce(crabtel_private.hour_of(first_ts), '-infinity'), min(first_ts), max(last_ts),
		min(noted_at)
	FROM deleted
	GROUP BY 1, 2, 3, 4
	ORDER BY 4
	ON CONFLICT (store, workspace_id, hour, sandbox_id) WHERE after_ts IS NULL DO UPDATE
	SET first_ts = least(known.first_ts, excluded.first_ts), last_ts = greatest(known.last_ts, excluded.last_ts),
		noted_at = least(known.noted_at, excluded.noted_at);
	RETURN cardinality(taken) = step_size;
END
$$;

-- One range for all that each workspace has in a table.
CREATE FUNCTION crabtel_private.add_history_to_backlog(store_name text, target regclass, age name, span interval)
RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	EXECUTE format($query$
		WITH RECURSIVE present (workspace) AS (
			SELECT min(workspace_id) FROM %1$s
			UNION ALL
			SELECT (SELECT min(workspace_id) FROM %1$s WHERE workspace_id > workspace) FROM present WHERE workspace IS NOT NULL
		)
		INSERT INTO crabtel_private.backlog AS known (store, workspace_id, sandbox_id, hour, first_ts, last_ts, noted_at)
		SELECT
			$1, workspace, '', '-infinity', (SELECT min(%2$I) FROM %1$s WHERE workspace_id = workspace),
			(SELECT max(%2$I) FROM %1$s WHERE workspace_id = workspace) + $2, now()
		FROM present
		WHERE workspace IS NOT NULL
		ON CONFLICT (store, workspace_id, hour, sandbox_id) WHERE after_ts IS NULL DO UPDATE
		SET first_ts = least(known.first_ts, excluded.first_ts), last_ts = greatest(known.last_ts, excluded.last_ts)
	$query$, target, age)
	USING store_name, span;
END
$$;

-- The oldest open transaction up to "barrier" that may be of this database, or NULL.
CREATE FUNCTION crabtel_private.oldest_writer(barrier bigint) RETURNS xid
LANGUAGE sql
RETURN (
	SELECT open_xid::xid
	FROM pg_snapshot_xip(pg_current_snapshot()) AS open_xid
	WHERE open_xid::text::bigint <= barrier AND NOT EXISTS (
		SELECT FROM pg_stat_activity WHERE backend_xid = open_xid::xid AND datname <> current_database()
		UNION ALL SELECT FROM pg_prepared_xacts WHERE transaction = open_xid::xid AND database <> current_database()
	)
	ORDER BY open_xid::text::bigint
	LIMIT 1
);

-- A writer that began before the warehouse was added marks no range, so history is queued only once all of those have
-- ended.  They had their transaction ids before "barrier".  Returns the barrier to pass next time, or 0.
CREATE FUNCTION crabtel_private.fill_backlog(barrier bigint) RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
	writer xid;
BEGIN
	IF crabtel_private.is_backlog_filled() OR crabtel_private.is_being_restored('warehouse') THEN
		RETURN 0;
	ELSIF barrier = 0 THEN
		RETURN pg_current_xact_id()::text::bigint;
	END IF;

	writer := crabtel_private.oldest_writer(barrier);
	IF writer IS NOT NULL THEN
		UPDATE crabtel_private.shipping
		SET awaited_xid = writer, awaited_since = coalesce(awaited_since, now())
		WHERE awaited_xid IS DISTINCT FROM writer;
		RETURN barrier;
	END IF;

	INSERT INTO crabtel_private.backlog (store, workspace_id, sandbox_id, hour, noted_at)
	SELECT 'sandboxes', workspace_id, id, '-infinity'::timestamptz, now() FROM crabtel.sandboxes
	UNION ALL
	SELECT 'sandbox_ledgers', workspace_id, sandbox_id, '-infinity'::timestamptz, now() FROM crabtel_private.sandbox_ledgers WHERE part = 0
	ON CONFLICT DO NOTHING;

	-- A chunk that rollup() packs in between is then in the second table.
	PERFORM crabtel_private.add_history_to_backlog('sandbox_metrics', 'crabtel_private.hot_metrics', 'hour', '3599.999999 s');
	PERFORM crabtel_private.add_history_to_backlog('sandbox_metrics', 'crabtel_private.packed_metrics', 'hour', '3599.999999 s');
	PERFORM crabtel_private.add_history_to_backlog(store, ('crabtel_private.' || store)::regclass, 'ts', '0')
	FROM crabtel_private.shipped
	WHERE store NOT IN ('sandboxes', 'sandbox_ledgers', 'sandbox_metrics');

	UPDATE crabtel_private.shipping
	SET filled = (SELECT destination FROM crabtel_private.warehouse_settings), awaited_xid = NULL, awaited_since = NULL;
	RETURN 0;
END
$$;

-- Queue all history again, after the warehouse's tables had to be created and so are empty.
CREATE FUNCTION crabtel_private.refill_backlog() RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	UPDATE crabtel_private.shipping SET filled = NULL;
END;

-- Ranges take turns, so that neither a backfill nor new rows can starve the other.
CREATE FUNCTION crabtel_private.next_ranges(store_name text, wanted bigint) RETURNS SETOF crabtel_private.backlog
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT * FROM crabtel_private.backlog WHERE store = store_name ORDER BY served_at, id LIMIT wanted;
END;

CREATE FUNCTION crabtel_private.sandboxes_to_ship(ids bigint[]) RETURNS SETOF crabtel_private.shipped_sandboxes
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT sandbox.*
	FROM crabtel_private.backlog
	CROSS JOIN LATERAL (
		SELECT * FROM crabtel_private.shipped_sandboxes WHERE (workspace_id, sandbox_id) = (backlog.workspace_id, backlog.sandbox_id)
		LIMIT 1
	) AS sandbox
	WHERE id = ANY (ids);
END;

CREATE FUNCTION crabtel_private.ledgers_to_ship(ids bigint[]) RETURNS SETOF crabtel_private.shipped_sandbox_ledgers
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT ledger.*
	FROM crabtel_private.backlog
	CROSS JOIN LATERAL (
		SELECT * FROM crabtel_private.shipped_sandbox_ledgers WHERE (workspace_id, sandbox_id) = (backlog.workspace_id, backlog.sandbox_id)
		OFFSET 0
	) AS ledger
	WHERE id = ANY (ids);
END;

-- The next sandboxes that have chunks, all of one hour.  Each table has its own limit, or all the rest would be sorted.
CREATE FUNCTION crabtel_private.windows_to_ship(
	workspace text, last timestamptz, after_hour timestamptz, after_sandbox text, OUT hour timestamptz, OUT sandboxes text[]
)
LANGUAGE plpgsql STABLE SET enable_sort = off SET enable_hashagg = off AS $$
BEGIN
	SELECT found.hour, array_agg(DISTINCT found.sandbox_id) INTO hour, sandboxes
	FROM (
		SELECT *
		FROM (
			(
				SELECT DISTINCT chunk.hour, chunk.sandbox_id FROM crabtel_private.hot_metrics AS chunk
				WHERE workspace_id = workspace AND (chunk.hour, chunk.sandbox_id) > (after_hour, after_sandbox) AND chunk.hour <= last
				ORDER BY 1, 2 LIMIT 64
			)
			UNION ALL
			(
				SELECT DISTINCT chunk.hour, chunk.sandbox_id FROM crabtel_private.packed_metrics AS chunk
				WHERE workspace_id = workspace AND (chunk.hour, chunk.sandbox_id) > (after_hour, after_sandbox) AND chunk.hour <= last
				ORDER BY 1, 2 LIMIT 64
			)
		) AS chunks
		GROUP BY 1, 2
		ORDER BY 1, 2
		LIMIT 64
	) AS found
	GROUP BY 1
	ORDER BY 1
	LIMIT 1;
END
$$;

-- By sandbox and time.
CREATE FUNCTION crabtel_private.metrics_to_ship(
	workspace text, first timestamptz, last timestamptz, sandboxes text[], page_rows bigint
) RETURNS SETOF crabtel_private.shipped_sandbox_metrics
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT ts, workspace, sandbox, agent, cpu_pct, mem_bytes, net_rx_bytes, net_tx_bytes, disk_rd_bytes, disk_wr_bytes
	FROM (
		SELECT sandbox, (SELECT agent_id FROM crabtel.sandboxes WHERE workspace_id = workspace AND id = sandbox)
		FROM unnest(sandboxes) AS sandbox
		OFFSET 0
	) AS wanted (sandbox, agent)
	CROSS JOIN LATERAL (
		SELECT * FROM crabtel.sandbox_metrics WHERE workspace_id = workspace AND sandbox_id = sandbox AND ts BETWEEN first AND last
		ORDER BY ts
	) AS sample
	LIMIT page_rows;
END;

-- A page of a log after a place.  "$1" to "$5" are the workspace, the range, and that place.
CREATE FUNCTION crabtel_private.log_page_query(store_name text, page_rows bigint) RETURNS text
LANGUAGE sql STABLE
RETURN format(
	'SELECT * FROM crabtel_private.%I WHERE workspace_id = $1 AND ts BETWEEN greatest($2, $4) AND $3 AND (ts, stored_at) > ($4, $5) '
	'ORDER BY ts, stored_at FETCH FIRST %s ROWS WITH TIES',
	'shipped_' || store_name, page_rows
);

-- The keys that the warehouse has already, within the ranges of a shipment's pages.
CREATE FUNCTION crabtel_private.shipment_statements(
	store_name text, is_for_shards boolean, workspaces text[], firsts timestamptz[], lasts timestamptz[],
	least_ids bytea[], greatest_ids bytea[], OUT keys_query text, OUT insert_query text
)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT
		format(
			'SELECT ts_us, workspace_id, %s FROM %s WHERE %s FORMAT RowBinary',
			CASE WHEN store_name = 'sandbox_metrics' THEN 'sandbox_id' ELSE 'row_id' END, target,
			string_agg(
				'(' || crabtel_private.warehouse_range(workspace, crabtel_private.microseconds(first), crabtel_private.microseconds(last))
					|| CASE WHEN store_name = 'sandbox_metrics' THEN format(
						' AND sandbox_id BETWEEN unhex(''%s'') AND unhex(''%s'')', encode(least_id, 'hex'), encode(greatest_id, 'hex')
					) ELSE '' END || ')',
				' OR '
			)
		),
		format(
			'INSERT INTO %s (%s) FORMAT RowBinary', target,
			(SELECT string_agg(name, ', ' ORDER BY place) FROM crabtel_private.warehouse_columns WHERE store = store_name)
		)
	FROM unnest(workspaces, firsts, lasts, least_ids, greatest_ids) AS page (workspace, first, last, least_id, greatest_id),
		crabtel_private.warehouse_table(store_name || CASE WHEN is_for_shards THEN '_local' ELSE '' END) AS target
	GROUP BY target;
END;

CREATE FUNCTION crabtel_private.advance_range(range_id bigint, ts timestamptz, stored timestamptz, sandbox text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	UPDATE crabtel_private.backlog
	SET after_ts = ts, after_stored_at = stored, after_sandbox = sandbox, served_at = clock_timestamp()
	WHERE id = range_id;
END;

CREATE FUNCTION crabtel_private.finish_ranges(store_name text, ids bigint[], more_rows bigint) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	DELETE FROM crabtel_private.backlog WHERE id = ANY (ids);
	UPDATE crabtel_private.shipped SET rows = rows + more_rows, last_at = now() WHERE store = store_name AND more_rows > 0;
END;

CREATE FUNCTION crabtel_private.defer_ranges(ids bigint[], down_shard integer) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel_private.deferred_ranges AS known
	SELECT down_shard, store, workspace_id, hour, sandbox_id, min(first_ts), max(last_ts), min(noted_at)
	FROM crabtel_private.backlog
	WHERE id = ANY (ids)
	GROUP BY store, workspace_id, hour, sandbox_id
	ON CONFLICT (store, workspace_id, hour, sandbox_id, shard) DO UPDATE
	SET first_ts = least(known.first_ts, excluded.first_ts), last_ts = greatest(known.last_ts, excluded.last_ts),
		noted_at = least(known.noted_at, excluded.noted_at);
END;

-- Put back into the backlog what waited for any shard but these.
CREATE FUNCTION crabtel_private.resume_shards(still_down integer[]) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	WITH resumed AS (
		DELETE FROM crabtel_private.deferred_ranges WHERE shard <> ALL (still_down) RETURNING *
	)
	INSERT INTO crabtel_private.backlog AS known (store, workspace_id, hour, sandbox_id, first_ts, last_ts, noted_at, was_deferred)
	SELECT store, workspace_id, hour, sandbox_id, min(first_ts), max(last_ts), min(noted_at), true
	FROM resumed
	GROUP BY store, workspace_id, hour, sandbox_id
	ORDER BY hour
	ON CONFLICT (store, workspace_id, hour, sandbox_id) WHERE after_ts IS NULL DO UPDATE
	SET first_ts = least(known.first_ts, excluded.first_ts), last_ts = greatest(known.last_ts, excluded.last_ts),
		noted_at = least(known.noted_at, excluded.noted_at), was_deferred = true;
END;

CREATE FUNCTION crabtel_private.is_shard_behind() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (TABLE crabtel_private.deferred_ranges) OR EXISTS (SELECT FROM crabtel_private.backlog WHERE was_deferred);

CREATE FUNCTION crabtel_private.report_shipping(code text, message text, down text[]) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	UPDATE crabtel_private.shipping
	SET tried_at = now(), error_code = code, error = message, down_servers = down
	WHERE (tried_at IS NULL OR (error, down_servers) IS DISTINCT FROM (message, down)) AND EXISTS (SELECT FROM crabtel.warehouse);
END;
