-- What is billed, and by what it can be grouped.  All of this runs as the owner, for a workspace that was checked.

-- src/query/usage/meters.c counts each in whole units, and gives them as an array in this order.
CREATE VIEW crabtel_private.meters_of_usage (place, meter, units_each, needs_samples) WITH (security_invoker) AS
VALUES
	(1, 'vcpu_hours', 3.6e18, false),
	(2, 'cpu_hours', 3.6e18, true),
	(3, 'memory_gib_hours', 3.6e9 * (1 << 30), true),
	(4, 'creates', 1, false),
	(5, 'sandbox_hours', 3.6e9, false),
	(6, 'egress_bytes', 1, true),
	(7, 'allocated_gib_hours', 3.6e9 * (1 << 30), false),
	(8, 'estimated_hours', 3.6e9, false),
	(9, 'unsized_hours', 3.6e9, false);

CREATE TYPE crabtel_private.figures AS (
	vcpu_hours float8, cpu_hours float8, memory_gib_hours float8, creates bigint, sandbox_hours float8, egress_bytes float8,
	allocated_gib_hours float8, estimated_hours float8, unsized_hours float8
);

-- Where nothing ran, nothing was used.  Otherwise a figure may be unknown.
CREATE FUNCTION crabtel_private.figures_from(units numeric[]) RETURNS SETOF crabtel_private.figures
LANGUAGE sql IMMUTABLE ROWS 1
BEGIN ATOMIC
	SELECT
		coalesce(units[1]::float8 / 3.6e18, if_idle), coalesce(units[2]::float8 / 3.6e18, if_idle),
		coalesce(units[3]::float8 / 3.6e9 / (1 << 30), if_idle), coalesce(units[4], 0)::bigint, coalesce(units[5], 0)::float8 / 3.6e9,
		units[6]::float8, coalesce(units[7]::float8 / 3.6e9 / (1 << 30), if_idle), coalesce(units[8], 0)::float8 / 3.6e9,
		coalesce(units[9], 0)::float8 / 3.6e9
	FROM (SELECT CASE WHEN units[5] IS NULL THEN 0::float8 END) AS fallback (if_idle);
END;

-- What is not grouped by is NULL, or missing from the labels.
CREATE TYPE crabtel_private.metered_line AS (sandbox_id text, template text, labels jsonb, sandboxes bigint, units numeric[]);

-- Without "needs_samples", the meters that need them are incomplete, and much time is saved.
CREATE FUNCTION crabtel_private.metered_lines(
	workspace text, since timestamptz, until timestamptz, fleet boolean, needs_samples boolean,
	by_sandbox boolean, by_template boolean, by_all_labels boolean, by_labels text[]
) RETURNS SETOF crabtel_private.metered_line
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_metered_lines';

-- The same, with the creates of boots that name no sandbox.  With NULL for "groups", nothing is put together.
CREATE FUNCTION crabtel_private.usage_lines(
	workspace text, since timestamptz, until timestamptz, groups text[], fleet boolean, needs_samples boolean
) RETURNS SETOF crabtel_private.metered_line
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY
	SELECT *
	FROM crabtel_private.metered_lines(
		workspace, since, until, fleet, needs_samples, coalesce('sandbox' = ANY (groups), true),
		coalesce('template' = ANY (groups), true), groups IS NULL, coalesce(array_remove(array_remove(groups, 'sandbox'), 'template'), '{}')
	);

	RETURN QUERY
	SELECT NULL::text, nullif(template, ''), '{}'::jsonb, 0::bigint, ARRAY[NULL, NULL, NULL, sum(count)]
	FROM (
		SELECT * FROM crabtel_private.measured_between(workspace, since, until, '{create}') WHERE NOT fleet
		UNION ALL
		SELECT * FROM crabtel_private.measured_in_warehouse(workspace, since, until, '{create}', '1 day', 'epoch') WHERE fleet
	) AS created
	GROUP BY template;
END
$$;

-- The one of these names that is meant, or NULL.  Letter case counts only where two differ in it.
CREATE FUNCTION crabtel_private.name_meant(given text, names text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN given = ANY (names) THEN given
	ELSE (SELECT min(name) FROM unnest(names) AS name WHERE lower(name) = lower(given) HAVING count(*) = 1)
END;

CREATE FUNCTION crabtel_private.is_grouping(workspace text, name text) RETURNS boolean
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN name IN ('template', 'sandbox') OR EXISTS (SELECT FROM crabtel.sandboxes WHERE workspace_id = workspace AND labels ? name);
END
$$;

-- What "group_by" names: one thing, or several with commas between them.
CREATE FUNCTION crabtel_private.usage_groups(workspace text, since timestamptz, until timestamptz, group_by text, fleet boolean)
RETURNS text[]
LANGUAGE plpgsql STABLE AS $$
DECLARE
	parts CONSTANT text[] := regexp_split_to_array(btrim(group_by), ' *, *');
	is_used boolean;
	known text[];
	groups text[];
	given text;
	complaint text;
BEGIN
	IF (SELECT bool_and(crabtel_private.is_grouping(workspace, name)) FROM unnest(parts) AS name) THEN
		RETURN parts;
	END IF;

	-- A label may be one that sandboxes had then, or have on other nodes.
	SELECT count(*) > 0, array_agg(DISTINCT label) INTO is_used, known
	FROM crabtel_private.metered_lines(workspace, since, until, fleet, false, false, false, true, '{}')
	LEFT JOIN LATERAL jsonb_object_keys(labels) AS label ON true;

	known := '{template,sandbox}'::text[] || ARRAY(
		SELECT label COLLATE "C"
		FROM (
			SELECT jsonb_object_keys(labels) FROM crabtel.sandboxes WHERE workspace_id = workspace
			UNION SELECT unnest(known)
		) AS all_labels (label)
		WHERE label NOT IN ('template', 'sandbox')
		ORDER BY 1
	);
	IF group_by = ANY (known) THEN
		RETURN ARRAY[group_by];
	END IF;

	FOREACH given IN ARRAY parts LOOP
		groups := groups || coalesce(crabtel_private.name_meant(given, known), given);
		CONTINUE WHEN NOT is_used OR groups[cardinality(groups)] = ANY (known);

		complaint := format(
			'cannot group by "%s"; the choices are: %s', given,
			array_to_string(known[:50], ', ') || CASE WHEN cardinality(known) > 50 THEN ' and more' ELSE '' END
		);
		-- A script may well name one label before any sandbox has it, and must not fail for that.
		IF group_by ~ '^$|,' OR (crabtel_private.actor()).request_id IS NOT NULL THEN
			RAISE invalid_parameter_value USING MESSAGE = complaint;
		END IF;
		RAISE WARNING invalid_parameter_value USING MESSAGE = complaint;
	END LOOP;
	RETURN groups;
END
$$;

CREATE FUNCTION crabtel_private.key_part(name text, sandbox_id text, template text, labels jsonb) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE name WHEN 'template' THEN template WHEN 'sandbox' THEN sandbox_id ELSE labels ->> name END;

-- Several values make a line of CSV, so that no two groups get the same key.
CREATE FUNCTION crabtel_private.joined_key(groups text[], sandbox_id text, template text, labels jsonb) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
	SELECT string_agg(
		CASE WHEN part ~ '^$|[,"]' THEN '"' || replace(part, '"', '""') || '"' ELSE coalesce(part, '') END, ',' ORDER BY place
	)
	FROM unnest(groups) WITH ORDINALITY AS listed (name, place), crabtel_private.key_part(name, sandbox_id, template, labels) AS part
	HAVING count(part) > 0
);

CREATE FUNCTION crabtel_private.usage_key(groups text[], sandbox_id text, template text, labels jsonb) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN cardinality(groups) = 1 THEN crabtel_private.key_part(groups[1], sandbox_id, template, labels)
	ELSE crabtel_private.joined_key(groups, sandbox_id, template, labels)
END;
