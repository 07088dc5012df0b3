-- Metering the pods that a mitos source has listed.  src/workers/ingester/pod_feed.c asks them.
--
-- Only the list says which sandboxes exist, so nothing here starts or ends one.

-- Begin a round: forget the meters of sandboxes that have stopped, and return each endpoint with the sandboxes
-- that it may report on.  A row with a problem names none.
CREATE FUNCTION crabtel_private.pods_to_meter(workspace text, source_name text)
RETURNS TABLE (endpoint text, sandboxes text, problem text)
LANGUAGE plpgsql AS $$
#variable_conflict use_column
BEGIN
	INSERT INTO crabtel_private.metered_nodes VALUES (workspace, source_name, now())
	ON CONFLICT (workspace_id, source) DO UPDATE SET ts = excluded.ts;

	RETURN QUERY
	WITH ready AS (
		SELECT
			sandbox_id, min(endpoint) AS endpoint,
			CASE
				WHEN min(endpoint) <> max(endpoint) THEN 'a sandbox id is listed at several endpoints, and is not metered'
				WHEN min(endpoint) !~ '^[][A-Za-z0-9_.:-]+$' THEN 'an endpoint is not host:port, and is not metered'
			END AS problem
		FROM crabtel_private.mitos_machines
		WHERE workspace_id = workspace AND source = source_name AND is_polled AND phase = 'Ready'
			AND sandbox_id IS NOT NULL AND endpoint IS NOT NULL
		GROUP BY sandbox_id
	), forgotten AS (
		DELETE FROM crabtel_private.meters
		WHERE workspace_id = workspace AND source = source_name AND sandbox_id = ANY (ARRAY(
			SELECT sandbox_id FROM crabtel_private.meters
			WHERE workspace_id = workspace AND source = source_name AND endpoint IS NOT NULL
			EXCEPT SELECT sandbox_id FROM ready WHERE problem IS NULL
		))
	)
	SELECT endpoint, array_agg(sandbox_id)::text, problem FROM ready GROUP BY endpoint, problem;
END
$$;

-- May a pod's reading of this sandbox count?  Not while another source meters it.  One that has been silent for as
-- long as a sample is charged gives it up.
CREATE FUNCTION crabtel_private.claim_meter(origin crabtel_private.origin, sandbox text) RETURNS boolean
LANGUAGE plpgsql AS $$
BEGIN
	PERFORM FROM crabtel_private.meters
	WHERE workspace_id = origin.workspace_id AND sandbox_id = sandbox AND source <> origin.source
		AND ts > origin.ts - interval '120 s';
	IF FOUND THEN
		RETURN false;
	END IF;

	DELETE FROM crabtel_private.meters
	WHERE workspace_id = origin.workspace_id AND sandbox_id = sandbox AND source <> origin.source;
	RETURN true;
END
$$;

-- Store what an endpoint says of the sandboxes "listed" there, and ignore any others: a pod runs a tenant's
-- code, and an address passes from pod to pod.  "report" is NULL if it failed.  Returns how many it lacks.
CREATE FUNCTION crabtel_private.store_pod_report(origin crabtel_private.origin, pod text, listed text[], report jsonb)
RETURNS bigint
LANGUAGE plpgsql AS $$
DECLARE
	item jsonb;
	missing bigint := cardinality(listed);
BEGIN
	FOR item IN
		SELECT DISTINCT ON (value ->> 'ID') value
		FROM jsonb_array_elements(report -> 'Sandboxes')
		WHERE value ->> 'ID' = ANY (listed)
	LOOP
		missing := missing - 1;
		IF crabtel_private.claim_meter(origin, item ->> 'ID') THEN
			PERFORM crabtel_private.keep_meter(origin, item, pod, status => NULL);
		END IF;
	END LOOP;

	DELETE FROM crabtel_private.meters
	WHERE workspace_id = origin.workspace_id AND source = origin.source AND endpoint = pod AND ts <> origin.ts;

	INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, mem_bytes, net_tx_bytes)
	SELECT ts, workspace_id, sandbox_id, unique_bytes + portion_bytes, egress_bytes
	FROM crabtel.sandbox_metering
	WHERE workspace_id = origin.workspace_id AND source = origin.source AND endpoint = pod
		AND num_nonnulls(unique_bytes, egress_bytes) > 0;
	RETURN missing;
END
$$;

CREATE FUNCTION crabtel_private.forget_pods() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	DELETE FROM crabtel_private.meters WHERE workspace_id = OLD.workspace_id AND source = OLD.name;
	DELETE FROM crabtel_private.metered_nodes WHERE workspace_id = OLD.workspace_id AND source = OLD.name;
	RETURN NULL;
END
$$;

CREATE TRIGGER forget_pods AFTER UPDATE OF options ON crabtel.sources
FOR EACH ROW WHEN (crabtel_private.meters_pods(OLD.options) AND NOT crabtel_private.meters_pods(NEW.options))
EXECUTE FUNCTION crabtel_private.forget_pods();

-- For doctor().
CREATE VIEW crabtel_private.mitos_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'source ' || name, 'none of the sandboxes that it lists is metered',
	'Set its option meter_pods to true, with allowed_networks, or to false if that is intended.'
FROM crabtel.sources
CROSS JOIN LATERAL (
	SELECT bool_or(EXISTS (
		SELECT FROM crabtel_private.meters AS meter
		WHERE meter.workspace_id = machine.workspace_id AND meter.sandbox_id = machine.sandbox_id
	))
	FROM crabtel_private.mitos_machines AS machine
	WHERE machine.workspace_id = sources.workspace_id AND machine.source = sources.name AND phase = 'Ready'
		AND sandbox_id IS NOT NULL
) AS listed (is_any_metered)
WHERE kind = 'mitos' AND enabled AND NOT options ? 'meter_pods' AND NOT is_any_metered;

GRANT SELECT ON crabtel_private.mitos_checks TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.meters_pods TO crabtel_admin;
