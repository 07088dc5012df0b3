-- usage_report(): what there is to bill.

CREATE TYPE crabtel.usage_line AS (
	key text,
	vcpu_hours double precision,
	cpu_hours double precision,
	memory_gib_hours double precision,
	creates bigint,
	sandbox_hours double precision,
	sandboxes bigint,
	egress_bytes double precision
);

CREATE FUNCTION crabtel_private.usage_report(
	workspace text, since timestamptz, until timestamptz, group_by text, fleet boolean
) RETURNS SETOF crabtel.usage_line
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY
	WITH used AS (
		SELECT
			sandbox_id, NULL AS booted_as, sum(hours) AS hours, sum(cpu_hours) AS cpu_hours,
			sum(memory_gib_hours) AS memory_gib_hours, 0 AS creates, sum(egress_bytes) AS egress_bytes
		FROM crabtel_private.usage_by_sandbox(workspace, since, until, '1 day', 'epoch', fleet)
		GROUP BY sandbox_id
		UNION ALL
		SELECT nullif(sandbox_id, ''), nullif(template, ''), NULL, NULL, NULL, count, NULL
		FROM (
			SELECT * FROM crabtel_private.measured_between(workspace, since, until, '{create}') WHERE NOT fleet
			UNION ALL
			SELECT * FROM crabtel_private.measured_in_warehouse(workspace, since, until, '{create}', '1 day', 'epoch') WHERE fleet
		) AS created
	), facts AS (
		SELECT sandbox.*
		FROM (SELECT DISTINCT sandbox_id FROM used WHERE NOT fleet) AS wanted
		CROSS JOIN LATERAL (
			SELECT id AS sandbox_id, template, vcpus, labels, first_egress_bytes, first_egress_at
			FROM crabtel.sandboxes
			WHERE workspace_id = workspace AND id = wanted.sandbox_id
			LIMIT 1
		) AS sandbox
		UNION ALL
		SELECT * FROM crabtel_private.warehouse_sandboxes(workspace, since, until) WHERE fleet
	), keyed AS (
		SELECT
			used.*,
			CASE WHEN hours IS NOT NULL AND first_egress_at >= since AND first_egress_at < until THEN first_egress_bytes END
				AS first_egress,
			-- A product that underflows is an error.
			CASE WHEN vcpus < 1e-100 THEN 0 ELSE vcpus END * hours AS vcpu_hours,
			CASE group_by
				WHEN 'template' THEN coalesce(booted_as, template)
				WHEN 'sandbox' THEN sandbox_id
				ELSE labels ->> group_by
			END AS key
		FROM used
		LEFT JOIN facts USING (sandbox_id)
	)
	SELECT
		key,
		-- In a fixed order, so that an invoice comes out the same to the last bit.
		CASE WHEN count(hours) > 0 THEN sum(vcpu_hours ORDER BY sandbox_id) ELSE 0 END,
		CASE WHEN count(hours) > 0 THEN sum(cpu_hours ORDER BY sandbox_id) ELSE 0 END,
		CASE WHEN count(hours) > 0 THEN sum(memory_gib_hours ORDER BY sandbox_id) ELSE 0 END,
		sum(creates)::bigint,
		coalesce(sum(hours ORDER BY sandbox_id), 0),
		count(DISTINCT sandbox_id),
		sum(coalesce(egress_bytes + first_egress, egress_bytes, first_egress) ORDER BY sandbox_id)
	FROM keyed
	GROUP BY key
	ORDER BY key;
END
$$;

CREATE FUNCTION crabtel.usage_report(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT date_trunc('month', now(), 'UTC'),
	until timestamptz DEFAULT now(),
	group_by text DEFAULT 'template',
	fleet boolean DEFAULT false
) RETURNS SETOF crabtel.usage_line
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.usage_report IS 'What was used, by "template", "sandbox" or the name of a label';

GRANT EXECUTE ON FUNCTION crabtel.usage_report TO crabtel_reader;
