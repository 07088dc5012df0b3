-- Leases and runs for people.  Every cell has a width limit, so that a row fits 120 columns.

-- 32% of 15.6GiB
CREATE FUNCTION crabtel_private.share_cell(percent double precision, used bigint, total bigint)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
	round(crabtel_private.percent(percent, used, total))::text || '%'
		|| coalesce(' of ' || regexp_replace(crabtel.format_bytes(total), '(\d{3})\.\d', '\1'), ''),
	crabtel.format_bytes(used),
	'-'
);

-- Pills side by side, going on to the next line of the cell where they would pass "width".
CREATE FUNCTION crabtel_private.pill_cell(pills text[], width integer) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN rtrim(
	regexp_replace(
		array_to_string(pills, ', ') || ', ', '(.{1,' || width::text || '}), ', E'\\1\n', 'g'
	),
	E'\n'
);

CREATE FUNCTION crabtel_private.bars(series double precision[], top double precision, width integer)
RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(crabtel.sparkline(series, top, width), '-');

CREATE FUNCTION crabtel_private.error_pill(code text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN 'error: ' || replace(code, '_', ' ');

CREATE VIEW crabtel.fleet WITH (security_invoker) AS
SELECT
	crabtel_private.fit(coalesce(slug, id), 20) AS lease,
	coalesce(round(load1::numeric, CASE WHEN load1 < 999 THEN 2 ELSE 0 END)::text, '-') AS load,
	crabtel_private.share_cell(memory_percent, memory_used_bytes, memory_total_bytes)
		|| CASE WHEN memory_scope = 'container' THEN E'\n(container)' ELSE '' END AS memory,
	crabtel_private.share_cell(disk_percent, disk_used_bytes, disk_total_bytes) AS disk,
	CASE
		WHEN ring.length < 2 THEN 'waiting for samples'
		ELSE format(
			'%-7s %-7s %s',
			crabtel_private.bars(ring.loads, 1, 7),
			crabtel_private.bars(ring.memory_percents, 100, 7),
			crabtel_private.bars(ring.disk_percents, 100, 7)
		)
	END AS "load    memory  disk",
	crabtel_private.pill_cell(array_remove(health.pills || crabtel_private.error_pill(last_error_code), NULL), 23) AS pills
FROM crabtel.lease_status AS status
CROSS JOIN LATERAL crabtel_private.pills(crabtel_private.sample_json(status)) AS health (pills)
CROSS JOIN LATERAL (
	SELECT
		count(*) AS length,
		array_agg(load1) AS loads,
		array_agg(crabtel_private.percent(memory_percent, memory_used_bytes, memory_total_bytes))
			AS memory_percents,
		array_agg(crabtel_private.percent(disk_percent, disk_used_bytes, disk_total_bytes))
			AS disk_percents
	FROM (SELECT * FROM crabtel.lease_samples WHERE lease_id = status.id ORDER BY captured_at) AS sample
) AS ring
WHERE state IN ('provisioning', 'active')
ORDER BY
	last_error IS NULL,
	health.pills[1] NOT LIKE 'stale%',
	cardinality(health.pills) DESC,
	coalesce(slug, id);
COMMENT ON VIEW crabtel.fleet IS 'The health of every lease that has not ended, worst first';

CREATE FUNCTION crabtel_private.run_outcome(run crabtel.runs) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN run.exit_code <> 0 THEN 'exit ' || run.exit_code::text ELSE run.state END;

CREATE VIEW crabtel_private.run_cells WITH (security_invoker) AS
SELECT
	run.lease_id,
	run.started_at,
	crabtel_private.fit(run.id, 16) AS run,
	crabtel_private.fit(coalesce(lease.slug, run.lease_id, '-'), 16) AS lease,
	crabtel_private.fit(coalesce(run.label, nullif(array_to_string(command, ' '), ''), '-'), 16)
		AS command,
	crabtel_private.pill_cell(
		ARRAY[
			crabtel_private.run_outcome(run),
			crabtel.format_duration(coalesce(run.ended_at, now()) - started_at)
		] || (crabtel_private.pills(crabtel_private.current_sample(run)))[2:],
		16
	) AS pills,
	coalesce(crabtel.format_bytes(crabtel_private.peak_memory(run)), '-')
		|| coalesce(' ' || crabtel_private.format_delta(crabtel_private.memory_delta(run)), '')
		AS memory,
	(
		SELECT CASE
			WHEN count(*) < 2 THEN coalesce(
				(
					SELECT format(
						'%-9s %s', crabtel_private.bars(cpu_series::float8[], 1, 9), crabtel_private.bars(memory_series::float8[], 0, 9)
					)
					FROM crabtel_private.run_reports
					WHERE run_id = run.id AND method <> 'remote'
				),
				'waiting for samples'
			)
			ELSE format(
				'%-9s %s',
				crabtel_private.bars(array_agg(load1), 1, 9),
				crabtel_private.bars(array_agg(memory), 100, 9)
			)
		END
		FROM (
			SELECT
				load1,
				crabtel_private.percent(memory_percent, memory_used_bytes, memory_total_bytes) AS memory
			FROM crabtel.run_samples
			WHERE run_id = run.id
			ORDER BY captured_at
		) AS sample
	) AS trend
FROM crabtel.runs AS run
LEFT JOIN crabtel.leases AS lease ON lease.id = run.lease_id;

CREATE VIEW crabtel.run_history (run, lease, command, pills, "memory: peak, delta", "load      memory")
WITH (security_invoker) AS
SELECT run, lease, command, pills, memory, trend
FROM crabtel_private.run_cells
ORDER BY started_at DESC, run;
COMMENT ON VIEW crabtel.run_history IS 'Runs and what they did to memory, newest first';

CREATE FUNCTION crabtel.run_history_of(lease text) RETURNS SETOF crabtel.run_history
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT crabtel.lease_id(lease);

	SELECT run, cells.lease, command, pills, memory, trend
	FROM crabtel_private.run_cells AS cells
	WHERE lease_id = (SELECT crabtel.lease_id(run_history_of.lease))
	ORDER BY started_at DESC, run;
END;
COMMENT ON FUNCTION crabtel.run_history_of IS 'The rows of run_history for one lease';

GRANT SELECT ON crabtel.fleet, crabtel.run_history, crabtel_private.run_cells TO crabtel_reader;
GRANT EXECUTE ON FUNCTION
	crabtel.run_history_of, crabtel_private.share_cell, crabtel_private.pill_cell, crabtel_private.bars,
	crabtel_private.error_pill, crabtel_private.run_outcome
TO crabtel_reader;
