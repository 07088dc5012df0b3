-- What leases and runs share: the shape of a sample, and rings of them.

-- The figures are those of sample_fields in src/probe/sample.c.
CREATE TYPE crabtel_private.sample AS (
	captured_at timestamptz,
	source text,
	cpu_count bigint,
	load1 double precision,
	load5 double precision,
	load15 double precision,
	memory_used_bytes bigint,
	memory_total_bytes bigint,
	memory_percent double precision,
	disk_used_bytes bigint,
	disk_total_bytes bigint,
	disk_percent double precision,
	uptime_seconds bigint,
	cpu_pct double precision,
	cpu_steal_pct double precision,
	cpu_limit double precision,
	net_rx_bytes bigint,
	net_tx_bytes bigint,
	disk_rd_bytes bigint,
	disk_wr_bytes bigint
);

CREATE FUNCTION crabtel_private.parse_sample(ring anyelement, owner text, sample jsonb)
RETURNS anyelement
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_parse_sample';

CREATE FUNCTION crabtel_private.sample_json(sample anyelement) RETURNS jsonb
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_sample_json';

-- A sender may give the bytes and leave out the percentage.
CREATE FUNCTION crabtel_private.percent(given double precision, used bigint, total bigint)
RETURNS double precision
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(given, float8smaller(100, 100 * used::double precision / nullif(total, 0)));

CREATE FUNCTION crabtel_private.sanitize_sample() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_sanitize_sample';

CREATE FUNCTION crabtel_private.enter_ring() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_enter_ring';

CREATE FUNCTION crabtel_private.trim_written_rings() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_trim_rings';

CREATE FUNCTION crabtel_private.drop_ring() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_drop_ring';

CREATE FUNCTION crabtel_private.drop_all_rings() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format('DELETE FROM crabtel.%I', TG_ARGV[0]);
	RETURN NULL;
END
$$;

-- Make a table of samples keep one ring for each row of "owners".  Triggers fire in name order.
CREATE PROCEDURE crabtel_private.make_ring(ring name, owners name)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format($ddl$
		CREATE TRIGGER sanitize BEFORE INSERT OR UPDATE ON crabtel.%1$I
		FOR EACH ROW EXECUTE FUNCTION crabtel_private.sanitize_sample();

		CREATE TRIGGER take_turn BEFORE INSERT OR UPDATE ON crabtel.%1$I
		FOR EACH ROW EXECUTE FUNCTION crabtel_private.enter_ring(%2$L);

		CREATE TRIGGER trim_after_insert AFTER INSERT ON crabtel.%1$I REFERENCING NEW TABLE AS written
		EXECUTE FUNCTION crabtel_private.trim_written_rings();

		CREATE TRIGGER trim_after_update AFTER UPDATE ON crabtel.%1$I REFERENCING NEW TABLE AS written
		EXECUTE FUNCTION crabtel_private.trim_written_rings();

		CREATE TRIGGER drop_ring AFTER DELETE ON crabtel.%2$I
		FOR EACH ROW EXECUTE FUNCTION crabtel_private.drop_ring(%1$L);

		CREATE TRIGGER drop_all_rings AFTER TRUNCATE ON crabtel.%2$I
		EXECUTE FUNCTION crabtel_private.drop_all_rings(%1$L);

		CREATE TRIGGER keep_id BEFORE UPDATE ON crabtel.%2$I FOR EACH ROW WHEN (NEW.id <> OLD.id)
		EXECUTE FUNCTION crabtel_private.refuse('an id cannot be changed');

		GRANT INSERT, UPDATE, DELETE ON crabtel.%1$I TO crabtel_writer
	$ddl$, ring, owners);
	PERFORM pg_extension_config_dump(format('crabtel.%I', ring), '');
END
$$;

-- The keeper's sweep: trim the rings of a page of owners, and return the last owner, if any.
CREATE FUNCTION crabtel_private.trim_rings(ring text, after text, ring_size integer) RETURNS text
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	kind CONSTANT text := split_part(ring, '_', 1);
	last_owner text;
BEGIN
	EXECUTE format($query$
		WITH page AS (
			SELECT id FROM crabtel.%2$I WHERE id > $1 ORDER BY id LIMIT 200
		), overfull AS (
			SELECT owner.id, cutoff.captured_at
			FROM page
			JOIN crabtel.%2$I AS owner USING (id)
			CROSS JOIN LATERAL (
				SELECT captured_at FROM crabtel.%1$I WHERE %3$I = page.id
				ORDER BY captured_at DESC OFFSET $2 LIMIT 1
			) AS cutoff
			FOR NO KEY UPDATE OF owner SKIP LOCKED
		), trimmed AS (
			DELETE FROM crabtel.%1$I AS sample
			USING overfull
			WHERE sample.%3$I = overfull.id AND sample.captured_at <= overfull.captured_at
		)
		SELECT max(id) FROM page
	$query$, ring, kind || 's', kind || '_id')
	INTO last_owner
	USING after, ring_size;
	RETURN last_owner;
END
$$;

GRANT EXECUTE ON FUNCTION crabtel_private.sample_json, crabtel_private.percent TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.parse_sample TO crabtel_writer;
