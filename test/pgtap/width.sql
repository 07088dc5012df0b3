\ir setup.psql

-- The width that psql needs for a view: its widest lines, headings included, and the borders.
CREATE FUNCTION printed_width(shown regclass) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
	width bigint;
BEGIN
	EXECUTE format($query$
		SELECT sum(widest + 3) - 1
		FROM (
			SELECT greatest(length(key), max(length(line))) AS widest
			FROM %s AS shown, jsonb_each_text(to_jsonb(shown)), string_to_table(value, E'\n') AS line
			GROUP BY key
		) AS columns
	$query$, shown) INTO width;
	RETURN width;
END
$$;

INSERT INTO crabtel.leases (id, host) VALUES (repeat('x', 255), '127.0.0.1'), (E'new\nline', NULL);
INSERT INTO crabtel_private.lease_errors VALUES (repeat('x', 255), 'name_lookup', repeat('m', 500));
INSERT INTO crabtel.lease_samples
SELECT id, now() - step * interval '400 days', 'ssh-linux-cgroup', 1e6,
	CASE WHEN host IS NULL THEN 998.99 ELSE 1e9 END, 0, 0, 1023.9 * 2 ^ 30, 1023.9 * 2 ^ 30, 100, 9e18, 9e18, 100, 9e18
FROM crabtel.leases, generate_series(1, 60) AS step;

INSERT INTO crabtel.runs (id, lease_id, command, exit_code, started_at, start_snapshot, end_snapshot)
VALUES (repeat('r', 255), repeat('x', 255), array_fill('word'::text, '{100}'), -2147483648, now() - interval '400 days',
	jsonb_build_object('memoryUsedBytes', 1023.9 * 2 ^ 30),
	'{"memoryUsedBytes": 0, "memoryPercent": 100, "diskPercent": 100, "load1": 10000}');
INSERT INTO crabtel.run_samples (run_id, load1, memory_percent)
SELECT repeat('r', 255), 1, 1 FROM generate_series(1, 60);

SELECT cmp_ok(printed_width(shown), '<=', 120::bigint, shown || ' fits 120 columns at its widest')
FROM unnest('{crabtel.fleet,crabtel.run_history}'::regclass[]) AS shown;

SELECT * FROM finish();
ROLLBACK;
