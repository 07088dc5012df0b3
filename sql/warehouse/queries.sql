-- What the reports ask the warehouse, with fleet => true.  They run as the owner, for a workspace that was checked.
--
-- FINAL leaves out a row that arrived twice, until ClickHouse has merged it away.

CREATE FUNCTION crabtel_private.ask_warehouse(query text) RETURNS text
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_ask_warehouse';

-- The fields of each row.  ClickHouse's NULL is NULL, and texts must be asked for in hex.
CREATE FUNCTION crabtel_private.warehouse_rows(query text) RETURNS SETOF text[]
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT string_to_array(line, E'\t', E'\\N')
	FROM string_to_table(crabtel_private.ask_warehouse(query || ' FORMAT TabSeparatedWithNames'), E'\n') AS line
	WHERE line <> '';
END;

CREATE FUNCTION crabtel_private.text_from_warehouse(bytes bytea) RETURNS text
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_text_from_warehouse';

CREATE FUNCTION crabtel_private.from_hex(digits text) RETURNS text
LANGUAGE sql STABLE
RETURN crabtel_private.text_from_warehouse(decode(digits, 'hex'));

CREATE FUNCTION crabtel_private.from_microseconds(count bigint) RETURNS timestamptz
LANGUAGE sql STABLE
RETURN to_timestamp(count / 1000000) + count % 1000000 * interval '1 microsecond';

CREATE FUNCTION crabtel_private.warehouse_source(store text, workspace text, since timestamptz, until timestamptz) RETURNS text
LANGUAGE sql STABLE
RETURN format(
	'%s FINAL WHERE %s', crabtel_private.warehouse_table(store),
	crabtel_private.warehouse_range(workspace, crabtel_private.microseconds(since), crabtel_private.microseconds(until) - 1)
);

-- As measured_between() gives it, but counted within each bucket.
CREATE FUNCTION crabtel_private.measured_in_warehouse(
	workspace text, since timestamptz, until timestamptz, measures text[], step interval, origin timestamptz
) RETURNS SETOF crabtel_private.measured
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT
		workspace, crabtel_private.from_microseconds(fields[1]::bigint), measure, crabtel_private.from_hex(fields[4]),
		'', fields[3]::double precision, fields[2]::bigint, NULL::double precision
	FROM (VALUES
		('boot', 'boot_events', $$boot_mode != 'wake'$$, 'bin', NULL),
		('warm_boot', 'boot_events', $$boot_mode NOT IN ('cold', 'wake', '')$$, NULL, NULL),
		('create', 'boot_events', $$boot_mode != 'wake' AND sandbox_id = ''$$, NULL, 'hex(template)'),
		('failure', 'sandbox_events', 'ifNull(is_failure, 0) = 1', NULL, NULL),
		('request', 'http_requests', '1', 'bin', NULL),
		('request_error', 'http_requests', 'ifNull(status, 0) >= 500', NULL, NULL)
	) AS asked (measure, store, condition, bin, template)
	CROSS JOIN LATERAL crabtel_private.warehouse_rows(format(
		'SELECT min(ts_us), count(), %s, %s FROM %s AND %s GROUP BY %s',
		coalesce(bin, 'NULL'), coalesce(template, $$''$$), crabtel_private.warehouse_source(store, workspace, since, until), condition,
		concat_ws(', ', bin, template, format(
			'intDiv(ts_us - (%s), %s)',
			(extract(epoch FROM date_bin(step, least(greatest(since, '0001-01-01 00:00Z'), '10000-01-01 00:00Z'), origin)) * 1000000)::bigint,
			(extract(epoch FROM step) * 1000000)::bigint
		))
	)) AS fields
	WHERE measure = ANY (measures);
END;

CREATE FUNCTION crabtel_private.metrics_condition(workspace text, sandbox text, since timestamptz, until timestamptz) RETURNS text
LANGUAGE sql STABLE
RETURN crabtel_private.warehouse_range(workspace, crabtel_private.microseconds(since), crabtel_private.microseconds(until) - 1)
	|| coalesce(' AND sandbox_id = ' || crabtel_private.warehouse_text(sandbox), '');

-- The stretches that have samples.  ClickHouse holds one in memory at a time: six hours, or 30 days of one sandbox.
CREATE FUNCTION crabtel_private.warehouse_stretches(workspace text, sandbox text, since timestamptz, until timestamptz)
RETURNS TABLE (first timestamptz, next timestamptz)
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT
		crabtel_private.from_microseconds(start + fields[1]::bigint * length),
		least(crabtel_private.from_microseconds(start + (fields[1]::bigint + 1) * length), until)
	FROM crabtel_private.microseconds(since) AS start,
		CAST(CASE WHEN sandbox IS NULL THEN 6 ELSE 720 END * 3600000000 AS bigint) AS length,
		crabtel_private.warehouse_rows(format(
			'SELECT DISTINCT intDiv(ts_us - (%s), %s) FROM %s WHERE %s', start, length,
			crabtel_private.warehouse_table('sandbox_metrics'), crabtel_private.metrics_condition(workspace, sandbox, since, until)
		)) AS fields
	ORDER BY 1;
END;

-- The fields of a Gauge, and its last value.  -1 stands for NULL, which no figure can be.
CREATE FUNCTION crabtel_private.gauge_summary(name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN replace($$
	toInt64(arrayCount(v -> v >= 0, arraySort((v, t) -> t, groupArray(toFloat64(ifNull(@, -1))), groupArray(ts_us)) AS @_all)),
	arraySum(arrayMap(v -> greatest(v, 0.), @_all) AS @_known), arrayReduce('max', @_known),
	arraySum((v, c) -> v * c, arrayPopBack(@_known), covers), @_all[-1]
$$, '@', name);

-- ClickHouse expressions for the fields of struct Counter.
CREATE FUNCTION crabtel_private.counter_summary(name text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN replace($$
	toInt64(length(
		arrayFilter(v -> v >= 0, arraySort((v, t) -> t, groupArray(toInt64(ifNull(@, -1))), groupArray(ts_us))) AS @_known
	)),
	minIf(ts_us, isNotNull(@)), @_known[1], maxIf(ts_us, isNotNull(@)), @_known[-1],
	arraySum((a, b) -> toFloat64(if(b >= a, b - a, b)), arrayPopBack(@_known), arrayPopFront(@_known))
$$, '@', name);

-- The same slices of samples, with the same summaries, that src/storage/metrics/summary.c makes.  src/warehouse/summaries.c reads them.
-- With "singly", it asks only for those sandboxes, and each sample is a slice.
CREATE FUNCTION crabtel_private.slices_query(
	workspace text, sandbox text, first timestamptz, next timestamptz, since timestamptz, bucket_start timestamptz,
	step_us bigint, wants_counters boolean, singly text[]
) RETURNS text
LANGUAGE sql STABLE
RETURN format(
	$$
		SELECT
			sandbox_id, toInt64(count()), (arraySort(groupArray(ts_us)) AS times)[1], times[-1],
			arraySum(arrayMap((a, b) -> least(b - a, 120000000), arrayPopBack(times), arrayPopFront(times)) AS covers), %s
		FROM %s FINAL
		WHERE %s
		GROUP BY sandbox_id, intDiv(ts_us - (%s), 3600000000), if(ts_us < %s, -1, intDiv(ts_us - (%s), %s))%s
		FORMAT RowBinary
	$$,
	array_to_string(
		ARRAY[crabtel_private.gauge_summary('cpu_pct'), crabtel_private.gauge_summary('mem_bytes')] || ARRAY(
			SELECT crabtel_private.counter_summary(name)
			FROM unnest('{net_rx_bytes,net_tx_bytes,disk_rd_bytes,disk_wr_bytes}'::text[]) AS name
			WHERE wants_counters
		),
		','
	),
	crabtel_private.warehouse_table('sandbox_metrics'),
	crabtel_private.metrics_condition(workspace, sandbox, first, next)
		|| coalesce(' AND sandbox_id IN (' || crabtel_private.warehouse_texts(singly) || ')', ''),
	crabtel_private.microseconds(first), crabtel_private.microseconds(since),
	(extract(epoch FROM bucket_start) * 1000000)::bigint, step_us, CASE WHEN singly IS NOT NULL THEN ', ts_us + 0' END
);
