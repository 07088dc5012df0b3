-- What users may count on, as far as SQL can tell: one fact of one subject to a row.
--
-- An addition that breaks nobody only adds facts.  Any other change takes one away.

\ir catalog.psql

WITH named AS (
	SELECT
		oid, kind, result,
		kind || ' ' || name || CASE WHEN result IS NULL THEN '' ELSE '(' || coalesce(required_types, '') || ')' END AS subject,
		required_names
	FROM objects, LATERAL (
		SELECT
			string_agg(type, ', ' ORDER BY place) FILTER (WHERE part = 'argument'),
			string_agg(parts.name, ', ' ORDER BY place)
		FROM parts
		WHERE object = objects.oid AND is_required
	) AS required (required_types, required_names)
), facts (object, rank, place, fact) AS (
	SELECT object, CASE part WHEN 'argument' THEN 1 ELSE 3 END, place, concat_ws(' ', part, place, name, type, '= ' || default_value)
	FROM parts
	UNION ALL
	SELECT oid, 2, 0, 'returns ' || result FROM named WHERE kind = 'function'
	UNION ALL
	SELECT oid, 4, 0, 'an insert needs ' || coalesce(required_names, 'nothing') FROM named WHERE kind = 'table'
	UNION ALL
	SELECT conrelid, 5, 0, pg_get_constraintdef(oid) FROM pg_constraint WHERE contype IN ('p', 'u')
	UNION ALL
	SELECT object, 6, 0, concat_ws(' ', role, 'may', privilege, column_name) FROM grants
)
SELECT subject, fact FROM named JOIN facts ON object = oid ORDER BY subject, rank, place, fact;

SELECT 'settings', concat_ws(' ', name, vartype, '= ' || quote_literal(boot_val), unit, min_val || '..' || max_val, context)
FROM pg_settings
WHERE name LIKE 'crabtel.%'
ORDER BY name;

SELECT 'roles', member::regrole || ' is in ' || roleid::regrole
FROM pg_auth_members
WHERE member::regrole::text LIKE 'crabtel%'
ORDER BY 2;

SELECT 'source options', name || ' ' || type FROM crabtel_private.source_options ORDER BY name;
SELECT DISTINCT 'retentions', name FROM crabtel_private.expiring_tables ORDER BY name;
SELECT 'alert rules', name FROM alert_rules ORDER BY name;
SELECT 'warehouse table ' || store, name || ' ' || type FROM crabtel_private.warehouse_columns ORDER BY store, place;
