-- The stores, as src/storage/common/store.c lists them.

CREATE FUNCTION crabtel_private.list_stores()
RETURNS TABLE (
	name text, default_retention text, takes_inserts boolean, is_log boolean, is_shipped boolean, has_rollups boolean
)
LANGUAGE c STABLE PARALLEL SAFE ROWS 7 AS 'MODULE_PATHNAME', 'crabtel_stores';

-- Until ALTER EXTENSION UPDATE has run, the library may know a store that the database lacks.
CREATE VIEW crabtel_private.stores WITH (security_invoker) AS
SELECT * FROM crabtel_private.list_stores() WHERE to_regclass('crabtel.' || name) IS NOT NULL;

-- Open a store's relation to users, and give it its retention.  A restore brings its own retention.
CREATE PROCEDURE crabtel_private.publish_store(store_name text)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	store crabtel_private.stores;
BEGIN
	SELECT * INTO STRICT store FROM crabtel_private.stores WHERE name = store_name;

	EXECUTE format('GRANT SELECT ON crabtel.%I TO crabtel_reader', store.name);
	IF store.takes_inserts THEN
		EXECUTE format('GRANT INSERT ON crabtel.%I TO crabtel_writer', store.name);
	END IF;

	INSERT INTO crabtel_private.retention (name, keep)
	SELECT store.name, store.default_retention::interval
	WHERE NOT crabtel_private.is_restoring();
END
$$;

GRANT SELECT ON crabtel_private.stores TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.list_stores TO crabtel_reader;
