-- Sources: what the ingester reads, and how that is going.

CREATE TABLE crabtel.sources (
	name text PRIMARY KEY CONSTRAINT name_has_1_to_255_bytes CHECK (octet_length(name) BETWEEN 1 AND 255),
	kind text NOT NULL,
	location text NOT NULL,
	via_lease text,
	workspace_id text NOT NULL DEFAULT 'default'
		CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	poll_interval interval
		CONSTRAINT poll_interval_is_10_ms_to_1_day CHECK (poll_interval BETWEEN '10 ms' AND '1 day'),
	enabled boolean NOT NULL DEFAULT true,
	options jsonb NOT NULL DEFAULT '{}'
		CONSTRAINT options_is_an_object CHECK (jsonb_typeof(options) = 'object'),
	id text NOT NULL UNIQUE DEFAULT gen_random_uuid(),
	bound_lease_id text,
	bound_workspace_id text
);
COMMENT ON TABLE crabtel.sources IS 'Files and streams that the ingester follows, and URLs that it polls';
COMMENT ON COLUMN crabtel.sources.location IS 'An absolute path or glob, tcp://host:port, or an HTTP URL';
COMMENT ON COLUMN crabtel.sources.via_lease IS 'Id or slug of a lease from which to reach it';
COMMENT ON COLUMN crabtel.sources.id IS 'Ties the source to its positions, whatever its name';
COMMENT ON COLUMN crabtel.sources.bound_lease_id IS 'The lease that via_lease stands for; NULL for any of that name in its own workspace';
COMMENT ON COLUMN crabtel.sources.bound_workspace_id IS 'The workspace of that lease; NULL until via_lease has named one';

CALL crabtel_private.restrict_rows('crabtel.sources');
SELECT pg_extension_config_dump('crabtel.sources', '');

CREATE TABLE crabtel_private.source_progress (
	source_id text PRIMARY KEY,
	listed_location text,
	accepted bigint NOT NULL DEFAULT 0,
	rejected bigint NOT NULL DEFAULT 0,
	skipped bigint NOT NULL DEFAULT 0,
	gaps bigint NOT NULL DEFAULT 0,
	last_gap text,
	last_record_at timestamptz,
	state text,
	error_code text,
	error text,
	lag_bytes bigint NOT NULL DEFAULT 0,
	behind_since timestamptz,
	past_retention bigint NOT NULL DEFAULT 0
) WITH (fillfactor = 50);

CALL crabtel_private.restrict_rows(
	'crabtel_private.source_progress', 'EXISTS (SELECT FROM crabtel.sources WHERE id = source_id)'
);
SELECT pg_extension_config_dump('crabtel_private.source_progress', '');

-- The fields of struct Cursor in src/ingest/follow/cursor.h.
CREATE TABLE crabtel_private.cursors (
	source_id text,
	number bigint,
	state bigint NOT NULL,
	path text NOT NULL,
	inode bigint NOT NULL,
	bytes_read bigint NOT NULL,
	lines_read bigint NOT NULL,
	skipping bigint NOT NULL,
	head_length bigint NOT NULL,
	prefix_length bigint NOT NULL,
	head_checksum bigint NOT NULL,
	prefix_checksum bigint NOT NULL,
	tail_checksum bigint NOT NULL,
	table_layout text,
	PRIMARY KEY (source_id, number)
) WITH (fillfactor = 50);
SELECT pg_extension_config_dump('crabtel_private.cursors', '');

CREATE FUNCTION crabtel_private.forget_sources() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	-- OLD is NULL for TRUNCATE.
	DELETE FROM crabtel_private.source_progress WHERE source_id = OLD.id OR TG_OP = 'TRUNCATE';
	DELETE FROM crabtel_private.cursors WHERE source_id = OLD.id OR TG_OP = 'TRUNCATE';
	DELETE FROM crabtel_private.restores WHERE subject = OLD.id OR TG_OP = 'TRUNCATE';
	RETURN NULL;
END
$$;

CREATE TRIGGER keep_id BEFORE UPDATE ON crabtel.sources FOR EACH ROW WHEN (NEW.id <> OLD.id)
EXECUTE FUNCTION crabtel_private.refuse('an id cannot be changed');

CREATE TRIGGER forget AFTER DELETE ON crabtel.sources
FOR EACH ROW EXECUTE FUNCTION crabtel_private.forget_sources();

CREATE TRIGGER forget_all AFTER TRUNCATE ON crabtel.sources
EXECUTE FUNCTION crabtel_private.forget_sources();

CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON crabtel.sources
EXECUTE FUNCTION crabtel_private.announce_change();

CREATE VIEW crabtel.source_status WITH (security_invoker) AS
SELECT
	source.name,
	CASE
		WHEN NOT source.enabled THEN 'paused'
		WHEN NOT ingester.is_here THEN 'stopped'
		WHEN crabtel_private.is_being_restored(source.id) THEN 'restoring'
		ELSE coalesce(progress.state, 'connecting')
	END AS state,
	coalesce(progress.accepted, 0) AS accepted,
	coalesce(progress.rejected, 0) AS rejected,
	coalesce(progress.error, progress.last_gap) AS last_error,
	greatest(now() - progress.behind_since, '0') AS lag,
	coalesce(progress.lag_bytes, 0) AS lag_bytes,
	coalesce(progress.skipped, 0) AS skipped,
	coalesce(progress.gaps, 0) AS gaps,
	progress.last_record_at,
	coalesce(progress.error_code, CASE WHEN progress.last_gap IS NOT NULL THEN 'gap' END)
		AS last_error_code,
	source.kind,
	source.workspace_id,
	coalesce(progress.past_retention, 0) AS past_retention
FROM crabtel.sources AS source
LEFT JOIN crabtel_private.source_progress AS progress ON progress.source_id = source.id
CROSS JOIN (
	SELECT state = 'running' AND crabtel_private.setting('database') = current_database()
	FROM crabtel.workers
	WHERE name = 'ingester'
) AS ingester (is_here);
COMMENT ON VIEW crabtel.source_status IS 'Each source''s state, counts, lag and error';

CREATE FUNCTION crabtel_private.is_reading(state text) RETURNS boolean
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN state IN ('following', 'connected', 'polling');

GRANT INSERT, UPDATE, DELETE ON crabtel.sources TO crabtel_admin;
GRANT SELECT ON crabtel.source_status TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.is_reading TO crabtel_reader;
