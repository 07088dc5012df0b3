-- Ingesting by hand, and what was rejected on any way in.

CREATE TABLE crabtel_private.rejects (
	ts timestamptz NOT NULL DEFAULT clock_timestamp(),
	source text NOT NULL,
	line bigint,
	reason text NOT NULL,
	workspace_id text NOT NULL,
	file text
);
CREATE INDEX rejects_by_age ON crabtel_private.rejects (workspace_id, ts);

CALL crabtel_private.restrict_rows('crabtel_private.rejects');
SELECT pg_extension_config_dump('crabtel_private.rejects', '');

CREATE VIEW crabtel.rejects WITH (security_invoker) AS TABLE crabtel_private.rejects;
COMMENT ON VIEW crabtel.rejects IS 'Where and why input was rejected; never the input itself';

-- Keeps the newest 1,000 of a source, so that one cannot crowd out the rest, and 10,000 in all.
CREATE FUNCTION crabtel_private.add_rejects(
	workspace text, source_name text, file_name text, lines bigint[], reasons text[]
) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.rejects (source, line, reason, workspace_id, file)
	SELECT source_name, line, reason, workspace, file_name
	FROM unnest(lines, reasons) AS reject (line, reason);

	WITH ranked AS (
		SELECT
			ctid,
			row_number() OVER (ORDER BY ts DESC) AS in_workspace,
			count(*) FILTER (WHERE source = source_name) OVER (ORDER BY ts DESC ROWS UNBOUNDED PRECEDING)
				AS in_source,
			source
		FROM crabtel_private.rejects
		WHERE workspace_id = workspace
	), surplus AS (
		SELECT ctid
		FROM crabtel_private.rejects
		WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM ranked WHERE in_workspace > 10000 OR (source = source_name AND in_source > 1000)
		))
		FOR UPDATE SKIP LOCKED
	)
	DELETE FROM crabtel_private.rejects WHERE ctid = ANY (ARRAY(TABLE surplus));
END
$$;

CREATE FUNCTION crabtel.ingest(
	kind text, body text, workspace_id text DEFAULT 'default', source text DEFAULT NULL,
	OUT accepted bigint, OUT rejected bigint
)
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_ingest_text';
COMMENT ON FUNCTION crabtel.ingest(text, text, text, text) IS 'Store the records in a text';

CREATE FUNCTION crabtel.ingest(
	kind text, body bytea, workspace_id text DEFAULT 'default', source text DEFAULT NULL,
	OUT accepted bigint, OUT rejected bigint
)
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_ingest_bytea';
COMMENT ON FUNCTION crabtel.ingest(text, bytea, text, text) IS
	'Store the records in bytes, which may be compressed, or in UTF-16 or UTF-32';

CREATE FUNCTION crabtel.ingest_file(
	kind text, path text, workspace_id text DEFAULT 'default', source text DEFAULT NULL,
	OUT accepted bigint, OUT rejected bigint
)
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_ingest_file';
COMMENT ON FUNCTION crabtel.ingest_file IS 'Store the records in a file under crabtel.log_dirs';

GRANT SELECT ON crabtel.rejects TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.ingest(text, text, text, text), crabtel.ingest(text, bytea, text, text)
TO crabtel_writer;
GRANT EXECUTE ON FUNCTION crabtel.ingest_file TO crabtel_admin;
