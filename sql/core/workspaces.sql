-- Who may see which workspace.

CREATE TABLE crabtel.workspace_grants (
	workspace_id text NOT NULL
		CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	member regrole NOT NULL,
	PRIMARY KEY (workspace_id, member)
);
COMMENT ON TABLE crabtel.workspace_grants IS 'Which roles may use which workspaces';

-- The grant of a dropped role would be dumped as a number, which may be someone else's over there.
SELECT pg_extension_config_dump(
	'crabtel.workspace_grants', 'WHERE member::pg_catalog.oid IN (SELECT oid FROM pg_catalog.pg_roles)'
);

-- Let admins see a whole table, and others their workspaces' rows, or those that meet a condition.
CREATE PROCEDURE crabtel_private.restrict_rows(
	target regclass,
	visible_if text DEFAULT 'workspace_id IN (TABLE crabtel_private.my_workspaces)'
)
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	EXECUTE format('ALTER TABLE %s ENABLE ROW LEVEL SECURITY', target);
	EXECUTE format('CREATE POLICY admins ON %s TO crabtel_admin USING (true)', target);
	EXECUTE format('CREATE POLICY members ON %s TO crabtel_reader USING (%s)', target, visible_if);
	EXECUTE format('GRANT SELECT ON %s TO crabtel_reader', target);
END
$$;

CALL crabtel_private.restrict_rows('crabtel.workspace_grants', $$pg_has_role(member, 'USAGE')$$);

-- The rule itself is in src/pg/access.c.  In both functions a NULL role stands for the current one.
CREATE FUNCTION crabtel_private.may_use_workspace(role oid, workspace text) RETURNS boolean
LANGUAGE c STABLE PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_may_use_workspace';

CREATE FUNCTION crabtel_private.granted_workspaces(role oid) RETURNS TABLE (workspace_id text)
LANGUAGE c STABLE PARALLEL SAFE ROWS 10 AS 'MODULE_PATHNAME', 'crabtel_granted_workspaces';

-- Policies test against this set, which costs less than a call for each row.
CREATE VIEW crabtel_private.my_workspaces WITH (security_invoker) AS
SELECT workspace_id FROM crabtel_private.granted_workspaces(NULL);

CREATE FUNCTION crabtel.grant_workspace(workspace_id text, member regrole) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	INSERT INTO crabtel.workspace_grants VALUES (workspace_id, member) ON CONFLICT DO NOTHING;
END;
COMMENT ON FUNCTION crabtel.grant_workspace IS 'Let a role, and its members, use a workspace';

CREATE FUNCTION crabtel.revoke_workspace(workspace_id text, member regrole) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	DELETE FROM crabtel.workspace_grants AS held
	WHERE held.workspace_id = revoke_workspace.workspace_id
		AND held.member = revoke_workspace.member;
END;
COMMENT ON FUNCTION crabtel.revoke_workspace IS 'Take a workspace from a role';

GRANT SELECT ON crabtel_private.my_workspaces TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.may_use_workspace, crabtel_private.granted_workspaces TO crabtel_reader;
GRANT INSERT, DELETE ON crabtel.workspace_grants TO crabtel_admin;
GRANT EXECUTE ON FUNCTION crabtel.grant_workspace, crabtel.revoke_workspace TO crabtel_admin;
