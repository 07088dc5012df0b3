-- The audit log.  Its columns are those of src/storage/logs/audit_log.c.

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

CALL crabtel_private.make_log('audit_log', 'Who did what, and what ran in sandboxes; append-only');

-- The rows as they go to the warehouse.
CREATE VIEW crabtel_private.shipped_audit_log AS
SELECT
	ts, workspace_id, stored_at, actor_id, actor_type, action, target_type, target_id, request_id, ip, user_agent,
	metadata::text, sandbox_id, detail, exit_code::bigint, bytes, ok
FROM crabtel_private.audit_log;
