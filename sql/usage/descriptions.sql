-- Keeps the table sandboxes and the ledger in step: a row is its ledger's latest state, size and labels.

CREATE FUNCTION crabtel_private.described_now(workspace text, sandbox text) RETURNS crabtel_private.change
LANGUAGE plpgsql AS $$
BEGIN
	RETURN crabtel_private.description_at(
		ARRAY(SELECT ledger FROM crabtel_private.sandbox_ledgers AS ledger WHERE (sandbox_id, workspace_id) = (sandbox, workspace)),
		clock_timestamp()
	);
END
$$;

-- The entries that bring a ledger up to a changed row.  What it did not know before holds for the time before, too.
CREATE FUNCTION crabtel_private.changed_description(before crabtel.sandboxes, after crabtel.sandboxes)
RETURNS crabtel_private.change[]
LANGUAGE plpgsql AS $$
DECLARE
	instant CONSTANT timestamptz := clock_timestamp();
	known CONSTANT crabtel_private.change := crabtel_private.described_now(after.workspace_id, after.id);
	template CONSTANT text := CASE WHEN after.template IS DISTINCT FROM before.template THEN
		nullif(coalesce(after.template, ''), coalesce(known.template, '')) END;
	vcpus CONSTANT double precision := CASE WHEN after.vcpus IS DISTINCT FROM before.vcpus THEN
		nullif(coalesce(after.vcpus, -1), coalesce(known.vcpus, -1)) END;
	memory_bytes CONSTANT bigint := CASE WHEN after.memory_bytes IS DISTINCT FROM before.memory_bytes THEN
		nullif(coalesce(after.memory_bytes, -1), coalesce(known.memory_bytes, -1)) END;
	labels CONSTANT jsonb := CASE WHEN coalesce(after.labels, '{}') <> coalesce(before.labels, '{}') THEN
		nullif(coalesce(after.labels, '{}'), coalesce(known.labels, '{}')) END;
BEGIN
	RETURN ARRAY(
		SELECT entry
		FROM (VALUES ('known', true), ('described', false)) AS kinds (kind, is_first),
			CAST(ROW(
				after.workspace_id, after.id, instant, kind, 'statement',
				CASE WHEN (known.template IS NULL) = is_first THEN template END,
				CASE WHEN (known.vcpus IS NULL) = is_first THEN vcpus END,
				CASE WHEN (known.memory_bytes IS NULL) = is_first THEN memory_bytes END,
				CASE WHEN (known.labels IS NULL) = is_first THEN labels END, instant, NULL
			) AS crabtel_private.change) AS entry
		WHERE num_nonnulls(entry.template, entry.vcpus, entry.memory_bytes, entry.labels) > 0
	);
END
$$;

-- Feeds write the ledger before they set a status.  A status that the ledger does not explain is a user's.
CREATE FUNCTION crabtel_private.is_status_recorded(before crabtel.sandboxes, after crabtel.sandboxes) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	RETURN EXISTS (
		SELECT
		FROM crabtel_private.sandbox_ledgers AS ledger
		WHERE (sandbox_id, workspace_id) = (after.id, after.workspace_id) AND (
			(part = 0 AND crabtel_private.last_state(ledger) = after.status)
			OR (after.status_at IS DISTINCT FROM before.status_at AND EXISTS (
				SELECT FROM crabtel_private.changes_in(ledger)
				WHERE ts = after.status_at AND witness <> 'statement' AND kind IN (after.status, 'started', 'resumed', 'woken')
			))
		)
	);
END
$$;

CREATE FUNCTION crabtel_private.record_sandbox() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	is_same CONSTANT boolean := (OLD.workspace_id, OLD.id) IS NOT DISTINCT FROM (NEW.workspace_id, NEW.id);
	before CONSTANT crabtel.sandboxes := CASE WHEN is_same THEN OLD END;
	entries crabtel_private.change[];
	metered crabtel_private.change;
BEGIN
	IF NOT is_same AND OLD.status IN ('running', 'paused', 'stopping') THEN
		entries := ARRAY[crabtel_private.change_at(OLD.workspace_id, OLD.id, clock_timestamp(), 'deleted', 'statement')];
	END IF;

	IF (NEW.template, NEW.vcpus, NEW.memory_bytes, nullif(NEW.labels, '{}'))
		IS DISTINCT FROM (before.template, before.vcpus, before.memory_bytes, nullif(before.labels, '{}'))
	THEN
		entries := entries || crabtel_private.changed_description(before, NEW);
	END IF;

	IF NEW.status IS DISTINCT FROM before.status AND crabtel_private.kind_of_status(NEW.status) <> 'seen'
		AND NOT crabtel_private.is_status_recorded(before, NEW)
	THEN
		entries := entries || crabtel_private.change_at(NEW.workspace_id, NEW.id, clock_timestamp(), NEW.status, 'statement');
	END IF;

	IF before.first_egress_at IS NULL AND isfinite(NEW.first_egress_at) AND NEW.first_egress_bytes IS NOT NULL THEN
		metered := crabtel_private.change_at(NEW.workspace_id, NEW.id, NEW.first_egress_at, 'metered', 'list');
		metered.sent_bytes := NEW.first_egress_bytes;
		entries := entries || metered;
	END IF;

	IF cardinality(entries) > 0 THEN
		PERFORM crabtel_private.record_changes(entries);
	END IF;
	RETURN NULL;
END
$$;

CREATE TRIGGER record_new AFTER INSERT ON crabtel.sandboxes
FOR EACH ROW WHEN (
	(num_nonnulls(NEW.template, NEW.status, NEW.vcpus, NEW.memory_bytes, NEW.first_egress_at) > 0 OR NEW.labels <> '{}')
	AND NOT crabtel_private.is_restoring()
)
EXECUTE FUNCTION crabtel_private.record_sandbox();

-- A newer event has written the ledger itself, and is too frequent to be looked into again.
CREATE TRIGGER record_changed AFTER UPDATE ON crabtel.sandboxes
FOR EACH ROW WHEN (
	(OLD.workspace_id, OLD.id, OLD.vcpus, OLD.memory_bytes, OLD.labels, OLD.first_egress_at)
		IS DISTINCT FROM (NEW.workspace_id, NEW.id, NEW.vcpus, NEW.memory_bytes, NEW.labels, NEW.first_egress_at)
	OR ((OLD.template, OLD.status) IS DISTINCT FROM (NEW.template, NEW.status)
		AND (NEW.last_event_at > coalesce(OLD.last_event_at, '-infinity')) IS NOT TRUE)
)
EXECUTE FUNCTION crabtel_private.record_sandbox();

CREATE TRIGGER record_deleted AFTER DELETE ON crabtel.sandboxes
FOR EACH ROW WHEN (OLD.status <> 'deleted' AND NOT crabtel_private.is_restoring())
EXECUTE FUNCTION crabtel_private.record_sandbox();

-- Runs as the owner, for the role that describe_sandbox() names.
CREATE FUNCTION crabtel_private.describe_sandbox(role oid, entry crabtel_private.change) RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	problem CONSTANT text := CASE
		WHEN num_nulls(entry.workspace_id, entry.sandbox_id, entry.ts) > 0 THEN 'workspace_id, sandbox_id and "at" must not be NULL'
		WHEN num_nonnulls(entry.vcpus, entry.memory_bytes, entry.labels) = 0 THEN 'give vcpus, memory_bytes or labels'
		WHEN entry.ts > clock_timestamp() + interval '1 min' THEN '"at" is in the future'
		WHEN entry.vcpus NOT BETWEEN 0 AND 1e6 THEN 'vcpus must be from 0 to 1 million'
		WHEN entry.memory_bytes < 0 THEN 'memory_bytes must not be negative'
		WHEN jsonb_typeof(entry.labels) <> 'object' THEN 'labels must be a JSON object'
	END;
	latest crabtel_private.change;
BEGIN
	IF problem IS NOT NULL THEN
		RAISE invalid_parameter_value USING MESSAGE = 'cannot describe the sandbox: ' || problem;
	ELSIF NOT crabtel_private.may_use_workspace(role, entry.workspace_id) THEN
		RAISE insufficient_privilege USING
			MESSAGE = format('permission denied for workspace "%s"', entry.workspace_id),
			HINT = 'An admin can give it with crabtel.grant_workspace().';
	END IF;

	-- This locks the row.  One that was deleted comes back, since it is what writers take turns by.
	INSERT INTO crabtel.sandboxes AS sandbox (workspace_id, id) VALUES (entry.workspace_id, entry.sandbox_id)
	ON CONFLICT (workspace_id, id) DO UPDATE SET labels = sandbox.labels;

	entry.recorded_at := clock_timestamp();
	entry.ts := least(entry.ts, entry.recorded_at);
	PERFORM crabtel_private.record_changes(ARRAY[entry]);

	latest := crabtel_private.described_now(entry.workspace_id, entry.sandbox_id);
	UPDATE crabtel.sandboxes
	SET template = coalesce(template, latest.template), vcpus = latest.vcpus, memory_bytes = latest.memory_bytes,
		labels = coalesce(latest.labels, '{}')
	WHERE (workspace_id, id) = (entry.workspace_id, entry.sandbox_id);

	INSERT INTO crabtel.audit_log (
		workspace_id, action, sandbox_id, target_type, target_id, detail, ok, actor_id, actor_type, ip, request_id, user_agent
	)
	SELECT
		entry.workspace_id, 'sandbox.describe', entry.sandbox_id, 'sandbox', entry.sandbox_id,
		concat_ws(' ', 'at=' || entry.ts, 'vcpus=' || entry.vcpus, 'memory_bytes=' || entry.memory_bytes, 'labels=' || entry.labels::text),
		true, actor_id, actor_type, coalesce(ip, host(inet_client_addr())), request_id, user_agent
	FROM crabtel_private.actor();
END
$$;

CREATE FUNCTION crabtel.describe_sandbox(
	workspace_id text DEFAULT 'default', sandbox_id text DEFAULT NULL, at timestamptz DEFAULT clock_timestamp(),
	vcpus double precision DEFAULT NULL, memory_bytes bigint DEFAULT NULL, labels jsonb DEFAULT NULL
) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	SELECT crabtel_private.describe_sandbox(quote_ident(current_user)::regrole, ROW(
		workspace_id, sandbox_id, coalesce(at, clock_timestamp()), 'described', 'statement', NULL, vcpus, memory_bytes, labels, NULL, NULL
	));
END;
COMMENT ON FUNCTION crabtel.describe_sandbox IS
	'Set a sandbox''s size and labels from a time on, until their next change; NULL leaves one as it was';

GRANT EXECUTE ON FUNCTION crabtel.describe_sandbox, crabtel_private.describe_sandbox TO crabtel_writer;
