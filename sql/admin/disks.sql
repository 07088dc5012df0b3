-- The room on the server's own disks, for doctor() and /metrics.

CREATE FUNCTION crabtel_private.disk_space(path text, OUT total_bytes bigint, OUT used_bytes bigint, OUT available_bytes bigint)
LANGUAGE c STRICT AS 'MODULE_PATHNAME', 'crabtel_disk_space';

-- Each of these folders may be a link to another disk.  Their use tells of all workspaces, so only admins get it.
CREATE VIEW crabtel_private.disks WITH (security_invoker) AS
SELECT folder, total_bytes, used_bytes, available_bytes
FROM (
	VALUES ('data', 'base'), ('wal', 'pg_wal')
	UNION ALL
	SELECT 'tablespace ' || spcname, 'pg_tblspc/' || oid
	FROM pg_tablespace
	WHERE spcname <> 'pg_default' AND oid IN (
		SELECT reltablespace FROM pg_class WHERE relnamespace IN ('crabtel'::regnamespace, 'crabtel_private'::regnamespace)
		UNION ALL SELECT dattablespace FROM pg_database WHERE datname = current_database()
	)
) AS folders (folder, path)
CROSS JOIN LATERAL crabtel_private.disk_space(path)
WHERE crabtel_private.is_admin() AND used_bytes + available_bytes > 0;

-- The percentage is df's: rounded up, and without the blocks that only root may use.
CREATE VIEW crabtel_private.disk_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	folder || ' disk',
	format(
		'%s%% full, with %s available', ceil(100.0 * used_bytes / (used_bytes + available_bytes)),
		crabtel.format_bytes(available_bytes)
	),
	CASE
		WHEN available_bytes >= least((used_bytes + available_bytes) / 10, pg_size_bytes('20 GB')) THEN NULL
		WHEN folder = 'wal' THEN
			'Make room, since the server stops when it is full. See whether a replication slot or the archiver holds WAL back.'
		ELSE 'Make room, or shorten retention. expire() needs some room itself, and shrinks no file.'
	END
FROM crabtel_private.disks;

CREATE VIEW crabtel_private.disk_metrics WITH (security_invoker) AS
SELECT
	'server_disk_' || metric.name AS name, 'gauge' AS type, metric.help, crabtel_private.label('folder', folder) AS labels,
	metric.value::double precision
FROM crabtel_private.disks
CROSS JOIN LATERAL (VALUES
	('total_bytes', 'Size of the file system that holds a folder of the database server.', total_bytes),
	('available_bytes', 'Room that the database server can still use there.', available_bytes)
) AS metric (name, help, value);

GRANT SELECT ON crabtel_private.disks, crabtel_private.disk_checks, crabtel_private.disk_metrics TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.disk_space TO crabtel_reader;
