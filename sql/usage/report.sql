-- usage_report(), and sandbox_intervals(), which its lines are the sums of.

CREATE TYPE crabtel.usage_line AS (
	key text,
	vcpu_hours double precision,
	cpu_hours double precision,
	memory_gib_hours double precision,
	creates bigint,
	sandbox_hours double precision,
	sandboxes bigint,
	egress_bytes double precision,
	allocated_gib_hours double precision,
	estimated_hours double precision,
	unsized_hours double precision
);

CREATE FUNCTION crabtel_private.usage_report(
	workspace text, since timestamptz, until timestamptz, group_by text, fleet boolean
) RETURNS SETOF crabtel.usage_line
LANGUAGE plpgsql STABLE AS $$
DECLARE
	groups CONSTANT text[] := crabtel_private.usage_groups(workspace, since, until, group_by, fleet);
BEGIN
	RETURN QUERY
	SELECT
		key, vcpu_hours, cpu_hours, memory_gib_hours, creates, sandbox_hours, sandboxes, egress_bytes, allocated_gib_hours,
		estimated_hours, unsized_hours
	FROM (
		SELECT
			crabtel_private.usage_key(groups, sandbox_id, template, labels), sum(sandboxes)::bigint,
			ARRAY[
				sum(units[1]), sum(units[2]), sum(units[3]), sum(units[4]), sum(units[5]), sum(units[6]), sum(units[7]),
				sum(units[8]), sum(units[9])
			]
		FROM crabtel_private.usage_lines(workspace, since, until, groups, fleet, needs_samples => true)
		GROUP BY 1
	) AS summed (key, sandboxes, units)
	CROSS JOIN crabtel_private.figures_from(units)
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
COMMENT ON FUNCTION crabtel.usage_report IS 'What was used, by "template", "sandbox", the name of a label, or several with commas';

CREATE TYPE crabtel.sandbox_interval AS (
	sandbox_id text,
	started_at timestamptz,
	ended_at timestamptz,
	state text,
	vcpus double precision,
	memory_bytes bigint,
	labels jsonb,
	basis text,
	estimated boolean,
	template text
);

-- This one checks its workspace itself.
CREATE FUNCTION crabtel_private.billed_intervals(
	workspace_id text, since timestamptz, until timestamptz, sandbox_id text, fleet boolean
) RETURNS SETOF crabtel.sandbox_interval
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_billed_intervals';

CREATE FUNCTION crabtel.sandbox_intervals(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT date_trunc('month', now(), 'UTC'),
	until timestamptz DEFAULT now(),
	sandbox_id text DEFAULT NULL,
	fleet boolean DEFAULT false
) RETURNS SETOF crabtel.sandbox_interval
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT * FROM crabtel_private.billed_intervals(workspace_id, since, until, coalesce(sandbox_id, ''), fleet) ORDER BY 1, 2;
END;
COMMENT ON FUNCTION crabtel.sandbox_intervals IS
	'Each time within a range for which a sandbox is billed: running or paused, with its size and labels then';

GRANT EXECUTE ON FUNCTION crabtel.usage_report, crabtel.sandbox_intervals, crabtel_private.billed_intervals TO crabtel_reader;
