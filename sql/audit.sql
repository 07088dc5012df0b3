-- The audit log.  Its columns are those of src/store/audit_log.c.

CREATE TABLE crabtel_private.audit_log (
	ts timestamptz NOT NULL,
	workspace_id text NOT NULL,
	action text COLLATE "C" NOT NULL,
	sandbox_id text COLLATE "C",
	detail text,
	exit_code integer,
	bytes bigint,
	ok boolean,
	actor_id text COLLATE "C",
	ip text,
	request_id text,
	actor_type text,
	target_type text,
	target_id text,
	user_agent text,
	metadata jsonb,
	stored_at timestamptz NOT NULL
);

CREATE INDEX audit_log_by_time ON crabtel_private.audit_log (ts);
CREATE INDEX audit_log_by_action ON crabtel_private.audit_log (action, ts);
CREATE INDEX audit_log_by_sandbox ON crabtel_private.audit_log (sandbox_id, ts)
WHERE sandbox_id IS NOT NULL;
CREATE INDEX audit_log_by_actor ON crabtel_private.audit_log (actor_id, ts)
WHERE actor_id IS NOT NULL;

CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON crabtel_private.audit_log
EXECUTE FUNCTION crabtel_private.refuse('audit_log is append-only');
ALTER TABLE crabtel_private.audit_log ENABLE ALWAYS TRIGGER append_only;

CALL crabtel_private.restrict_rows('crabtel_private.audit_log');
SELECT pg_extension_config_dump('crabtel_private.audit_log', '');

CREATE VIEW crabtel.audit_log WITH (security_invoker) AS TABLE crabtel_private.audit_log;
COMMENT ON VIEW crabtel.audit_log IS 'Who did what, and what ran in sandboxes; append-only';
COMMENT ON COLUMN crabtel.audit_log.stored_at IS 'Orders the events of one instant';

CREATE FUNCTION crabtel_private.insert_audit_entry() RETURNS trigger
LANGUAGE c AS 'MODULE_PATHNAME', 'crabtel_insert_audit_entry';

CREATE TRIGGER sanitize INSTEAD OF INSERT ON crabtel.audit_log
FOR EACH ROW EXECUTE FUNCTION crabtel_private.insert_audit_entry();

GRANT SELECT ON crabtel.audit_log TO crabtel_reader;
GRANT INSERT ON crabtel.audit_log TO crabtel_writer;
