-- The ClickHouse that history is shipped to, and what has yet to go there.

CREATE TABLE crabtel.warehouse (
	url text NOT NULL,
	credentials_path text,
	ca_path text,
	database text NOT NULL DEFAULT 'crabtel' CONSTRAINT database_is_a_word CHECK (database ~ '^[A-Za-z_][A-Za-z0-9_]{0,63}$'),
	cluster text CONSTRAINT cluster_is_a_word CHECK (cluster ~ '^[A-Za-z0-9_-]{1,64}$'),
	shard_urls text[] NOT NULL DEFAULT '{}' CONSTRAINT shard_urls_has_no_null CHECK (array_position(shard_urls, NULL) IS NULL),
	enabled boolean NOT NULL DEFAULT true,
	ship_interval interval NOT NULL DEFAULT '5 s'
		CONSTRAINT ship_interval_is_10_ms_to_1_hour CHECK (ship_interval BETWEEN '10 ms' AND '1 hour'),
	timeout interval NOT NULL DEFAULT '60 s' CONSTRAINT timeout_is_100_ms_to_1_day CHECK (timeout BETWEEN '100 ms' AND '1 day'),
	hold interval NOT NULL DEFAULT '7 days' CONSTRAINT hold_is_0_to_10_years CHECK (hold BETWEEN '0' AND '10 years'),
	CONSTRAINT shard_urls_need_a_cluster CHECK (cluster IS NOT NULL OR shard_urls = '{}')
);
CREATE UNIQUE INDEX there_is_one_warehouse ON crabtel.warehouse ((true));
ALTER TABLE crabtel.warehouse REPLICA IDENTITY FULL;
COMMENT ON TABLE crabtel.warehouse IS 'The ClickHouse that history is shipped to; one row at most';
COMMENT ON COLUMN crabtel.warehouse.credentials_path IS 'A file with user:password, under crabtel.secret_dirs';
COMMENT ON COLUMN crabtel.warehouse.shard_urls IS 'Every server of the cluster, for crabtel to create its tables and to ship past one that is down';
COMMENT ON COLUMN crabtel.warehouse.hold IS 'For how long past their retention unshipped rows are kept';

CALL crabtel_private.restrict_rows('crabtel.warehouse', 'false');
SELECT pg_extension_config_dump('crabtel.warehouse', '');

-- The tables below are not dumped.  After a restore all history is compared with the warehouse's.

-- A writer marks a dirty range with its rows, so both become visible together, however late that is.
-- A row for "sandboxes" or "sandbox_ledgers" names a sandbox.  Any other names a range of time within one hour.
CREATE TABLE crabtel_private.dirty_ranges (
	store text NOT NULL,
	workspace_id text NOT NULL,
	sandbox_id text NOT NULL DEFAULT '',
	first_ts timestamptz,
	last_ts timestamptz,
	noted_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX dirty_ranges_by_store ON crabtel_private.dirty_ranges (store, workspace_id);

-- The keeper's merge of the dirty ranges.  Once it has begun on a range, the "after" columns say how far it is.
-- For metrics those are an hour, a sandbox, and the time of its last sample read, if it has more.
-- A range "was_deferred" if a shard missed its rows of it, and is now to get them.
CREATE TABLE crabtel_private.backlog (
	id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
	LIKE crabtel_private.dirty_ranges,
	hour timestamptz NOT NULL,
	after_ts timestamptz,
	after_stored_at timestamptz,
	after_sandbox text,
	served_at timestamptz NOT NULL DEFAULT clock_timestamp(),
	was_deferred boolean NOT NULL DEFAULT false
);
CREATE UNIQUE INDEX backlog_not_begun ON crabtel_private.backlog (store, workspace_id, hour, sandbox_id) WHERE after_ts IS NULL;
CREATE INDEX backlog_in_turn ON crabtel_private.backlog (store, served_at, id);
CREATE INDEX backlog_by_workspace ON crabtel_private.backlog (store, workspace_id);
CREATE INDEX backlog_once_deferred ON crabtel_private.backlog (id) WHERE was_deferred;

-- Ranges with rows for a shard that is down.  They return to the backlog when it is back.
CREATE TABLE crabtel_private.deferred_ranges (
	shard integer,
	store text,
	workspace_id text,
	hour timestamptz,
	sandbox_id text,
	first_ts timestamptz,
	last_ts timestamptz,
	noted_at timestamptz NOT NULL,
	PRIMARY KEY (store, workspace_id, hour, sandbox_id, shard)
);

-- "filled" is the destination for which all that was stored before has been put into the backlog.
-- Until then, "awaited_xid" is the oldest transaction that stands in the way.
CREATE TABLE crabtel_private.shipping (
	filled text,
	awaited_xid xid,
	awaited_since timestamptz,
	tried_at timestamptz,
	error_code text,
	error text,
	down_servers text[] NOT NULL DEFAULT '{}'
);
INSERT INTO crabtel_private.shipping DEFAULT VALUES;

CREATE TABLE crabtel_private.shipped (store text PRIMARY KEY, rows bigint NOT NULL DEFAULT 0, last_at timestamptz);
INSERT INTO crabtel_private.shipped
SELECT unnest('{sandboxes,sandbox_ledgers}'::text[]) UNION ALL SELECT name FROM crabtel_private.stores WHERE is_shipped;

CALL crabtel_private.restrict_rows('crabtel_private.dirty_ranges', 'false');
CALL crabtel_private.restrict_rows('crabtel_private.backlog', 'false');
CALL crabtel_private.restrict_rows('crabtel_private.deferred_ranges', 'false');
CALL crabtel_private.restrict_rows('crabtel_private.shipping', 'false');
CALL crabtel_private.restrict_rows('crabtel_private.shipped', 'false');

CREATE FUNCTION crabtel_private.check_warehouse() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.check_destination('warehouse', url, ARRAY[NEW.credentials_path, NEW.ca_path])
	FROM unnest(NEW.url || NEW.shard_urls) AS url;
	IF crabtel_private.is_restoring() THEN
		PERFORM crabtel_private.note_restore('warehouse');
	END IF;
	RETURN NEW;
END
$$;

CREATE FUNCTION crabtel_private.forget_shipping() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	UPDATE crabtel_private.shipping
	SET filled = NULL, awaited_xid = NULL, awaited_since = NULL, tried_at = NULL, error_code = NULL, error = NULL,
		down_servers = '{}';
	DELETE FROM crabtel_private.dirty_ranges;
	DELETE FROM crabtel_private.backlog;
	DELETE FROM crabtel_private.deferred_ranges;
	RETURN NULL;
END
$$;

CREATE TRIGGER "check" BEFORE INSERT OR UPDATE ON crabtel.warehouse
FOR EACH ROW EXECUTE FUNCTION crabtel_private.check_warehouse();

CREATE TRIGGER forget AFTER DELETE OR TRUNCATE ON crabtel.warehouse
EXECUTE FUNCTION crabtel_private.forget_shipping();

CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON crabtel.warehouse
EXECUTE FUNCTION crabtel_private.announce_change();

CREATE VIEW crabtel_private.warehouse_settings WITH (security_invoker) AS
SELECT
	url, credentials_path, ca_path, array_remove(shard_urls, url) || url AS servers, enabled,
	(extract(epoch FROM ship_interval) * 1000)::bigint AS interval_ms, (extract(epoch FROM timeout) * 1000)::bigint AS timeout_ms,
	ROW(url, database, cluster)::text AS destination
FROM crabtel.warehouse;

-- Is there a warehouse?  This reads the latest committed state, whatever the caller's isolation level or privileges.
CREATE FUNCTION crabtel_private.has_warehouse() RETURNS boolean
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_has_warehouse';

-- Storing an event may also have stored a boot, so its range is marked for both.
CREATE FUNCTION crabtel_private.add_dirty_ranges(store_name text, workspaces text[], firsts timestamptz[], lasts timestamptz[])
RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.dirty_ranges (store, workspace_id, first_ts, last_ts)
	SELECT store, workspace, min(first), max(last)
	FROM unnest(workspaces, firsts, lasts) AS written (workspace, first, last)
	JOIN crabtel_private.shipped ON store = store_name OR (store, store_name) = ('boot_events', 'sandbox_events')
	GROUP BY store, workspace, crabtel_private.hour_of(first);
END
$$;

CREATE FUNCTION crabtel_private.note_changed_sandbox() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	INSERT INTO crabtel_private.dirty_ranges (store, workspace_id, sandbox_id) VALUES ('sandboxes', NEW.workspace_id, NEW.id);
	RETURN NULL;
END
$$;

CREATE TRIGGER ship_new AFTER INSERT ON crabtel.sandboxes FOR EACH ROW WHEN (crabtel_private.has_warehouse())
EXECUTE FUNCTION crabtel_private.note_changed_sandbox();

CREATE TRIGGER ship_changed AFTER UPDATE ON crabtel.sandboxes FOR EACH ROW WHEN (
	(OLD.workspace_id, OLD.id, OLD.template, OLD.vcpus, OLD.labels, OLD.first_egress_bytes, OLD.first_egress_at) IS DISTINCT FROM
		(NEW.workspace_id, NEW.id, NEW.template, NEW.vcpus, NEW.labels, NEW.first_egress_bytes, NEW.first_egress_at)
	AND crabtel_private.has_warehouse()
)
EXECUTE FUNCTION crabtel_private.note_changed_sandbox();

CREATE VIEW crabtel_private.unshipped WITH (security_invoker) AS
SELECT store, workspace_id, first_ts, noted_at FROM crabtel_private.dirty_ranges
UNION ALL SELECT store, workspace_id, greatest(first_ts, after_ts), noted_at FROM crabtel_private.backlog
UNION ALL SELECT store, workspace_id, first_ts, noted_at FROM crabtel_private.deferred_ranges;

CREATE FUNCTION crabtel_private.is_backlog_filled() RETURNS boolean
LANGUAGE sql STABLE
RETURN EXISTS (SELECT FROM crabtel_private.shipping JOIN crabtel_private.warehouse_settings ON filled = destination);

-- An unshipped row is kept until it has been both unshipped and past its retention for "hold".
CREATE FUNCTION crabtel_private.held_cutoff(store_name text, workspace text) RETURNS timestamptz
LANGUAGE plpgsql STABLE AS $$
DECLARE
	usual CONSTANT timestamptz := crabtel_private.cutoff(store_name, workspace);
	limit_of_hold CONSTANT interval := (SELECT hold FROM crabtel.warehouse, crabtel_private.shipped WHERE store = store_name);
BEGIN
	IF usual IS NULL OR limit_of_hold IS NULL THEN
		RETURN usual;
	ELSIF NOT crabtel_private.is_backlog_filled() THEN
		RETURN CASE WHEN limit_of_hold > '0' THEN '-infinity' ELSE usual END;
	END IF;
	RETURN least(usual, (
		SELECT min(CASE WHEN noted_at > now() - limit_of_hold THEN first_ts ELSE greatest(first_ts, usual - limit_of_hold) END)
		FROM crabtel_private.unshipped
		WHERE store = store_name AND workspace_id = workspace
	));
END
$$;

-- When the first unshipped row of a store will be let go.
CREATE FUNCTION crabtel_private.held_until(store_name text) RETURNS timestamptz
LANGUAGE sql STABLE SECURITY DEFINER SET search_path = pg_catalog, pg_temp
RETURN (
	SELECT min(
		(SELECT min(greatest(first_ts + keep, noted_at)) FROM unnest(firsts, notes) AS waiting (first_ts, noted_at))
	) + (SELECT hold FROM crabtel.warehouse)
	FROM (
		SELECT now() - crabtel_private.cutoff(store_name, workspace_id), array_agg(first_ts), array_agg(noted_at)
		FROM crabtel_private.unshipped
		WHERE store = store_name AND first_ts IS NOT NULL
		GROUP BY workspace_id
	) AS workspaces (keep, firsts, notes)
	WHERE keep IS NOT NULL
);

CREATE VIEW crabtel.warehouse_status WITH (security_invoker) AS
SELECT
	store,
	CASE
		WHEN NOT enabled THEN 'paused'
		WHEN error IS NOT NULL THEN 'retrying'
		WHEN tried_at IS NULL OR NOT crabtel_private.is_backlog_filled() THEN 'starting'
		WHEN waiting.since IS NULL THEN 'caught up'
		ELSE 'shipping'
	END AS state,
	greatest(now() - waiting.since, now() - awaited_since, '0') AS lag,
	waiting.oldest_ts AS oldest_unshipped,
	crabtel_private.held_until(store) AS held_until,
	rows AS shipped_rows, last_at AS last_shipped_at, error AS last_error, error_code AS last_error_code,
	down_servers AS down_shards
-- Tables of one row are never analyzed.  Taken for hundreds, they would have the plan compiled by JIT.
FROM (TABLE crabtel.warehouse LIMIT 1) AS warehouse, (TABLE crabtel_private.shipping LIMIT 1) AS shipping, crabtel_private.shipped
CROSS JOIN LATERAL (
	SELECT min(noted_at), min(first_ts) FROM crabtel_private.unshipped WHERE unshipped.store = shipped.store
) AS waiting (since, oldest_ts)
ORDER BY store;
COMMENT ON VIEW crabtel.warehouse_status IS 'For admins: how far the shipping of each store is behind, and why';
COMMENT ON COLUMN crabtel.warehouse_status.down_shards IS 'The URLs of the cluster''s servers that do not answer';

GRANT INSERT, UPDATE, DELETE ON crabtel.warehouse TO crabtel_admin;
GRANT SELECT ON crabtel.warehouse_status, crabtel_private.unshipped, crabtel_private.warehouse_settings TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.has_warehouse, crabtel_private.is_backlog_filled, crabtel_private.held_until
TO crabtel_reader;
