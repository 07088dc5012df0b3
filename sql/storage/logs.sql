-- What the append-only logs share.

CREATE FUNCTION crabtel_private.insert_into_log() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_insert_into_log';

-- This keeps a superuser from mistakes.  Nobody else may change the table anyway.
CREATE PROCEDURE crabtel_private.make_append_only(log name)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format($ddl$
		CREATE OR REPLACE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON crabtel_private.%1$s
		WHEN (NOT crabtel_private.is_expiring())
		EXECUTE FUNCTION crabtel_private.refuse('%1$s is append-only');
		ALTER TABLE crabtel_private.%1$s ENABLE ALWAYS TRIGGER append_only
	$ddl$, log);
END
$$;

-- Publish a private table as a log.  Its columns are those of the Store of that name in src/storage/logs/.
CREATE PROCEDURE crabtel_private.make_log(log name, description text, shown_columns text DEFAULT '*')
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format($ddl$
		CREATE INDEX %1$s_by_workspace ON crabtel_private.%1$s (workspace_id, ts);

		CREATE VIEW crabtel.%1$s WITH (security_invoker) AS SELECT %3$s FROM crabtel_private.%1$s;
		COMMENT ON VIEW crabtel.%1$s IS %2$L;
		COMMENT ON COLUMN crabtel.%1$s.stored_at IS 'Orders the rows of one instant';

		CREATE TRIGGER sanitize INSTEAD OF INSERT ON crabtel.%1$s
		FOR EACH ROW EXECUTE FUNCTION crabtel_private.insert_into_log();
		CREATE TRIGGER store AFTER INSERT ON crabtel.%1$s
		EXECUTE FUNCTION crabtel_private.insert_into_log()
	$ddl$, log, description, shown_columns);

	CALL crabtel_private.make_append_only(log);
	CALL crabtel_private.publish_store(log);
	CALL crabtel_private.restrict_rows(('crabtel_private.' || log)::regclass);
	PERFORM pg_extension_config_dump(('crabtel_private.' || log)::regclass, '');
END
$$;
