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

-- The one of these names that is meant, or NULL.  Letter case counts only where two differ in it.
CREATE FUNCTION crabtel_private.name_meant(given text, names text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN given = ANY (names) THEN given
	ELSE (SELECT min(name) FROM unnest(names) AS name WHERE lower(name) = lower(given) HAVING count(*) = 1)
END;

-- What "group_by" names: one thing, or several with commas between them.  "used_labels" are those of the report's
-- sandboxes, which spare most calls a look at all of the workspace's.
CREATE FUNCTION crabtel_private.usage_groups(workspace text, group_by text, used_labels text[]) RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
	known text[] := '{template,sandbox}'::text[] || used_labels;
	groups text[];
	given text;
	complaint text;
BEGIN
	IF group_by = ANY (known) THEN
		RETURN ARRAY[group_by];
	END IF;

	known := '{template,sandbox}'::text[] || ARRAY(
		SELECT label COLLATE "C"
		FROM (
			SELECT jsonb_object_keys(labels) FROM crabtel.sandboxes WHERE workspace_id = workspace
			UNION SELECT unnest(used_labels)
		) AS all_labels (label)
		WHERE label NOT IN ('template', 'sandbox')
		ORDER BY 1
	);
	IF group_by = ANY (known) THEN
		RETURN ARRAY[group_by];
	END IF;

	FOREACH given IN ARRAY regexp_split_to_array(btrim(group_by), ' *, *') LOOP
		groups := groups || crabtel_private.name_meant(given, known);
		IF groups[cardinality(groups)] IS NULL THEN
			complaint := format(
				'cannot group by "%s"; the choices are: %s', given,
				array_to_string(known[:50], ', ') || CASE WHEN cardinality(known) > 50 THEN ' and more' ELSE '' END
			);
			-- A script may well name one label before any sandbox has it, and must not fail for that.
			IF group_by ~ '^$|,' OR (crabtel_private.actor()).request_id IS NOT NULL THEN
				RAISE invalid_parameter_value USING MESSAGE = complaint;
			END IF;
			RAISE WARNING invalid_parameter_value USING MESSAGE = complaint;
			RETURN ARRAY[group_by];
		END IF;
	END LOOP;
	RETURN groups;
END
$$;

-- Several values make a line of CSV, so that no two groups get the same key.
CREATE FUNCTION crabtel_private.usage_key(parts text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN cardinality(parts) = 1 THEN parts[1] ELSE (
	SELECT string_agg(
		CASE WHEN part ~ '^$|[,"]' THEN '"' || replace(part, '"', '""') || '"' ELSE coalesce(part, '') END, ',' ORDER BY place
	)
	FROM unnest(parts) WITH ORDINALITY AS listed (part, place)
	HAVING count(part) > 0
) END;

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
	), chosen AS MATERIALIZED (
		SELECT crabtel_private.usage_groups(workspace, group_by, ARRAY(
			SELECT DISTINCT jsonb_object_keys(labels) FROM facts WHERE group_by NOT IN ('template', 'sandbox')
		)) AS groups
		WHERE EXISTS (TABLE used)
	), keyed AS (
		SELECT
			used.*,
			CASE WHEN hours IS NOT NULL AND first_egress_at >= since AND first_egress_at < until THEN first_egress_bytes END
				AS first_egress,
			-- A product that underflows is an error.
			CASE WHEN vcpus < 1e-100 THEN 0 ELSE vcpus END * hours AS vcpu_hours,
			ARRAY(
				SELECT CASE name
					WHEN 'template' THEN coalesce(booted_as, template)
					WHEN 'sandbox' THEN sandbox_id
					ELSE labels ->> name
				END
				FROM unnest((SELECT groups FROM chosen)) AS name
			) AS parts
		FROM used
		LEFT JOIN facts USING (sandbox_id)
	)
	SELECT
		crabtel_private.usage_key(parts),
		-- In a fixed order, so that an invoice comes out the same to the last bit.
		CASE WHEN count(hours) > 0 THEN sum(vcpu_hours ORDER BY sandbox_id) ELSE 0 END,
		CASE WHEN count(hours) > 0 THEN sum(cpu_hours ORDER BY sandbox_id) ELSE 0 END,
		CASE WHEN count(hours) > 0 THEN sum(memory_gib_hours ORDER BY sandbox_id) ELSE 0 END,
		sum(creates)::bigint,
		coalesce(sum(hours ORDER BY sandbox_id), 0),
		count(DISTINCT sandbox_id),
		sum(coalesce(egress_bytes + first_egress, egress_bytes, first_egress) ORDER BY sandbox_id)
	FROM keyed
	GROUP BY parts
	ORDER BY 1;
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

GRANT EXECUTE ON FUNCTION crabtel.usage_report TO crabtel_reader;
