-- For doctor(): the roles that PostgreSQL lets past the workspaces.

-- Such a role may well be meant for backups.  One that has been given a workspace was meant to stay in it.
CREATE VIEW crabtel_private.role_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'role ' || quote_ident(rolname),
	format('it has %s, so it can read what other workspaces hold', string_agg(power, ' and ' ORDER BY power)),
	CASE WHEN EXISTS (SELECT FROM crabtel_private.granted_workspaces(role.oid)) THEN
		'Take that from the role, or make it a crabtel_admin if it is meant to see everything.'
	END
FROM pg_roles AS role
CROSS JOIN LATERAL (
	-- Row-level security covers neither TOAST tables nor pg_statistic.
	SELECT 'pg_read_all_data' WHERE pg_has_role(role.oid, 'pg_read_all_data', 'MEMBER')
	UNION ALL
	SELECT 'BYPASSRLS'
	WHERE rolbypassrls AND (pg_has_role(role.oid, 'crabtel_reader', 'USAGE') OR pg_has_role(role.oid, 'pg_read_all_data', 'USAGE'))
) AS powers (power)
WHERE crabtel_private.is_admin() AND rolname <> 'pg_read_all_data' AND NOT pg_has_role(role.oid, 'crabtel_admin', 'USAGE')
GROUP BY role.oid, rolname;

GRANT SELECT ON crabtel_private.role_checks TO crabtel_reader;
