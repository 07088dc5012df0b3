-- Changes to the set-up go to the audit log, whether they came through SQL or HTTP.

CREATE FUNCTION crabtel_private.actor(
	OUT actor_id text, OUT actor_type text, OUT ip text, OUT request_id text, OUT user_agent text
)
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_actor';

-- Its arguments are what a row is called, and the column that names one.  What belongs to no
-- workspace goes to "_admin", where only admins look.
CREATE FUNCTION crabtel_private.audit_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	unlisted CONSTANT text[] := '{hash,keep_microseconds,created_at,updated_at,start_snapshot,end_snapshot,changed,last_error}'::text[];
	before CONSTANT jsonb := coalesce(to_jsonb(OLD) - unlisted, '{}');
	after CONSTANT jsonb := coalesce(to_jsonb(NEW) - unlisted, before);
	changed text[];
	summary text;
BEGIN
	SELECT array_agg(key ORDER BY key), string_agg(key || '=' || coalesce(value #>> '{}', 'null'), ' ' ORDER BY key)
	INTO changed, summary
	FROM jsonb_each(after)
	WHERE CASE TG_OP
		WHEN 'UPDATE' THEN value <> before -> key
		ELSE value NOT IN ('null', '{}') AND key NOT IN ('id', 'workspace_id', TG_ARGV[1])
	END;

	-- Every heartbeat moves the expiry of a mirrored lease.
	IF TG_OP = 'UPDATE' AND (changed IS NULL OR (changed = '{expires_at}' AND after ->> 'listed_by' IS NOT NULL)) THEN
		RETURN NULL;
	END IF;

	INSERT INTO crabtel.audit_log (
		workspace_id, action, target_type, target_id, detail, metadata, ok,
		actor_id, actor_type, ip, request_id, user_agent
	)
	SELECT
		coalesce(after ->> 'workspace_id', '_admin'),
		TG_ARGV[0] || '.' || CASE TG_OP WHEN 'INSERT' THEN 'create' ELSE lower(TG_OP) END,
		TG_ARGV[0], after ->> TG_ARGV[1], summary,
		CASE WHEN TG_OP = 'UPDATE' THEN jsonb_build_object('changed', changed) END, true,
		actor_id, actor_type, coalesce(ip, host(inet_client_addr())), request_id, user_agent
	FROM crabtel_private.actor();
	RETURN NULL;
END
$$;

DO $$
DECLARE
	audited record;
BEGIN
	FOR audited IN
		SELECT *
		FROM (VALUES
			('crabtel.leases', 'lease', 'id'),
			('crabtel.sources', 'source', 'name'),
			('crabtel.workspace_grants', 'grant', 'member'),
			('crabtel.alert_rules', 'alert_rule', 'name'),
			('crabtel.alertmanagers', 'alertmanager', 'url'),
			('crabtel.span_attribute_keys', 'span_attribute_key', 'key'),
			('crabtel.warehouse', 'warehouse', 'url'),
			('crabtel.prices', 'price', 'meter'),
			('crabtel.closed_periods', 'closed_period', 'since'),
			('crabtel_private.tokens', 'token', 'id'),
			('crabtel_private.retention', 'retention', 'name')
		) AS tables (name, noun, key)
	LOOP
		-- A restore brings the log along, and expire() only does what retention said.
		EXECUTE format($ddl$
			CREATE OR REPLACE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON %1$s FOR EACH ROW
			WHEN (NOT crabtel_private.is_restoring() AND NOT crabtel_private.is_expiring())
			EXECUTE FUNCTION crabtel_private.audit_change(%2$L, %3$L);

			CREATE OR REPLACE TRIGGER audit_truncate AFTER TRUNCATE ON %1$s
			EXECUTE FUNCTION crabtel_private.audit_change(%2$L, %3$L)
		$ddl$, audited.name, audited.noun, audited.key);
	END LOOP;
END
$$;

-- Runs are data, like samples, but starting or finishing one through the API is a call to account for.
CREATE TRIGGER audit AFTER INSERT OR UPDATE OF state, exit_code ON crabtel.runs
FOR EACH ROW WHEN ((crabtel_private.actor()).request_id IS NOT NULL)
EXECUTE FUNCTION crabtel_private.audit_change('run', 'id');

GRANT EXECUTE ON FUNCTION crabtel_private.actor TO crabtel_writer;
GRANT EXECUTE ON FUNCTION crabtel_private.actor TO crabtel_reader;
