-- Prints docs/reference.md.

\ir catalog.psql

SELECT '# SQL reference

All is in schema `crabtel`. Each entry names the least [role](security.md) that may use it. Only admins see
rows outside their own workspaces, or those of the warehouse and the Alertmanagers. `make reference` writes
this page from the catalogue''s comments.';

WITH lists AS (
	SELECT
		object,
		string_agg(concat_ws(' ', name, type, '= ' || default_value), ', ' ORDER BY place) FILTER (WHERE part = 'argument')
			AS arguments,
		string_agg(format('`%s` %s', name, type) || coalesce(' (' || comment || ')', ''), ', ' ORDER BY place)
			FILTER (WHERE part = 'column') AS columns
	FROM parts
	GROUP BY object
), rights AS (
	SELECT object, string_agg(concat_ws(': ', role, privileges), '; ' ORDER BY role = 'admin', role) AS roles
	FROM (
		SELECT object, substr(role, length('crabtel_') + 1), string_agg(DISTINCT nullif(lower(privilege), 'execute'), ', ')
		FROM grants
		GROUP BY 1, 2
	) AS granted (object, role, privileges)
	GROUP BY object
), entries AS (
	SELECT
		kind, name, arguments,
		format(
			E'- **`%s`**%s: %s. *(%s)*%s',
			name, CASE WHEN result IS NOT NULL THEN '`(' || coalesce(arguments, '') || ')`' END, comment, roles,
			E'\\\n  ' || CASE
				WHEN result IS NULL THEN columns
				WHEN result LIKE 'SETOF %' THEN 'Returns rows of ' || coalesce(columns, substr(result, length('SETOF ') + 1))
				ELSE 'Returns ' || coalesce(columns, nullif(result, 'void'))
			END
		) AS entry
	FROM objects
	LEFT JOIN lists ON lists.object = oid
	LEFT JOIN rights ON rights.object = oid
)
SELECT format(E'\n## %ss\n\n%s', initcap(kind), string_agg(entry, E'\n' ORDER BY name, arguments))
FROM entries
GROUP BY kind
ORDER BY array_position('{table,view,function,procedure}', kind);
