-- What the reports of usage ask the warehouse about ledgers.  src/warehouse/fleet_ledgers.c calls these.

CREATE FUNCTION crabtel_private.ledgers_in_warehouse(workspace text, since timestamptz, until timestamptz)
RETURNS SETOF crabtel_private.sandbox_ledgers
LANGUAGE plpgsql STABLE AS $$
DECLARE
	ledgers CONSTANT text := format(
		'%s WHERE workspace_id = %s', crabtel_private.warehouse_table('sandbox_ledgers'), crabtel_private.warehouse_text(workspace)
	);
	-- A report looks up to two hours further back.
	range CONSTANT text := crabtel_private.warehouse_range(
		workspace, crabtel_private.microseconds(since) - 7200000000, crabtel_private.microseconds(until)
	);
	sampled CONSTANT text := format('SELECT DISTINCT sandbox_id FROM %s WHERE %s', crabtel_private.warehouse_table('sandbox_metrics'), range);
	booted CONSTANT text := format('%s WHERE %s AND sandbox_id != ''''', crabtel_private.warehouse_table('boot_events'), range);
	lacks_ledger CONSTANT text := format('sandbox_id GLOBAL NOT IN (SELECT sandbox_id FROM %s)', ledgers);
BEGIN
	RETURN QUERY
	SELECT
		NULL::timestamptz, NULL::timestamptz, NULL::timestamptz, 0, 0, workspace COLLATE "C", crabtel_private.from_hex(fields[1]) COLLATE "C",
		decode(fields[2], 'hex'), nullif(crabtel_private.from_hex(fields[3]), '')::jsonb
	FROM crabtel_private.warehouse_rows(format(
		'SELECT DISTINCT hex(sandbox_id), changes, hex(texts) FROM %1$s AND sandbox_id GLOBAL IN ('
		'SELECT sandbox_id FROM %1$s AND ifNull(last_us >= %2$s AND first_us < %3$s, 0) UNION ALL %4$s)',
		ledgers, crabtel_private.microseconds(since), crabtel_private.microseconds(until), sampled
	)) AS fields
	WHERE num_nulls(fields[1], fields[2]) = 0;

	-- A node of version 1.0 ships no ledger.  Its sandboxes are billed by their samples, at their latest size.
	RETURN QUERY
	WITH described AS (
		SELECT DISTINCT ON (fields[1]) crabtel_private.from_hex(fields[1]) AS sandbox, fields
		FROM crabtel_private.warehouse_rows(format(
			'SELECT hex(sandbox_id), hex(template), vcpus, hex(labels), first_egress_bytes, first_egress_us, ts_us FROM %s '
			'WHERE workspace_id = %s AND sandbox_id GLOBAL IN (%s UNION ALL SELECT DISTINCT sandbox_id FROM %s) AND %s',
			crabtel_private.warehouse_table('sandboxes'), crabtel_private.warehouse_text(workspace), sampled, booted, lacks_ledger
		)) AS fields
		ORDER BY fields[1], fields[7]::bigint DESC
	), entries (entry) AS (
		SELECT ROW(
			workspace, sandbox, 'epoch', 'known', 'statement', crabtel_private.from_hex(fields[2]), fields[3]::double precision, NULL,
			nullif(crabtel_private.from_hex(fields[4]), '')::jsonb, NULL, NULL
		)::crabtel_private.change
		FROM described
		UNION ALL
		SELECT ROW(
			workspace, sandbox, crabtel_private.from_microseconds(fields[6]::bigint), 'metered', 'list', NULL, NULL, NULL, NULL, NULL,
			fields[5]::bigint
		)::crabtel_private.change
		FROM described
		WHERE num_nulls(fields[5], fields[6]) = 0
		UNION ALL
		SELECT crabtel_private.change_at(
			workspace, crabtel_private.from_hex(fields[1]), crabtel_private.from_microseconds(fields[2]::bigint), 'booted', 'event',
			nullif(crabtel_private.from_hex(fields[3]), '')
		)
		FROM crabtel_private.warehouse_rows(format(
			'SELECT hex(sandbox_id), ts_us, hex(template) FROM %s AND boot_mode != ''wake'' AND %s', booted, lacks_ledger
		)) AS fields
	)
	SELECT ledger.*
	FROM (
		SELECT (entry).sandbox_id, array_agg(entry) FROM entries WHERE num_nulls((entry).sandbox_id, (entry).ts) = 0 GROUP BY 1
	) AS gathered (sandbox, batch),
		crabtel_private.ledger_of(workspace, sandbox, batch) AS ledger;
END
$$;

-- The latest sample of each sandbox between its two times.  "place" counts the arguments' elements from 1.
-- Most of these sandboxes are running, so the last hour is searched before the rest.
CREATE FUNCTION crabtel_private.last_samples_in_warehouse(
	workspace text, sandboxes text[], afters timestamptz[], befores timestamptz[]
) RETURNS TABLE (place bigint, ts timestamptz)
LANGUAGE plpgsql STABLE AS $$
DECLARE
	earliest timestamptz;
	answered bigint[] := '{}'::bigint[];
	batch record;
BEGIN
	FOREACH earliest IN ARRAY ARRAY[now() - interval '1 hour', '-infinity'] LOOP
		FOR batch IN
			SELECT
				array_agg(number) AS numbers, crabtel_private.warehouse_texts(array_agg(sandbox)) AS ids,
				string_agg(crabtel_private.microseconds(before)::text, ',') AS bounds,
				crabtel_private.microseconds(greatest(min(after), earliest)) AS first_us, crabtel_private.microseconds(max(before)) AS last_us
			FROM (
				SELECT *, row_number() OVER (PARTITION BY sandbox) AS turn, row_number() OVER (ORDER BY after) / 100 AS page
				FROM unnest(sandboxes, afters, befores) WITH ORDINALITY AS asked (sandbox, after, before, number)
				WHERE before > earliest AND number NOT IN (SELECT unnest(answered))
			) AS open
			GROUP BY turn, page
		LOOP
			FOR place, ts IN
				SELECT batch.numbers[fields[1]::integer], crabtel_private.from_microseconds(fields[2]::bigint)
				FROM crabtel_private.warehouse_rows(format(
					'SELECT indexOf([%1$s], sandbox_id) AS place, max(ts_us) FROM %2$s WHERE %3$s AND sandbox_id IN (%1$s) '
					'AND ts_us < arrayElement(CAST([%4$s] AS Array(Int64)), place) GROUP BY place',
					batch.ids, crabtel_private.warehouse_table('sandbox_metrics'),
					crabtel_private.warehouse_range(workspace, batch.first_us, batch.last_us), batch.bounds
				)) AS fields
			LOOP
				CONTINUE WHEN place IS NULL;
				answered := answered || place;
				RETURN NEXT;
			END LOOP;
		END LOOP;
	END LOOP;
END
$$;
