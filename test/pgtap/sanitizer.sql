\ir setup.psql

INSERT INTO crabtel.leases (id) VALUES ('box');

-- What is kept of one sample, less its time.
CREATE FUNCTION kept(sample jsonb) RETURNS jsonb LANGUAGE sql AS $$
	DELETE FROM crabtel.lease_samples;
	SELECT crabtel.record_sample('box', sample);
	SELECT (crabtel.lease_json('box') -> 'telemetry') - 'capturedAt';
$$;

CREATE FUNCTION kept_time(spelling jsonb) RETURNS timestamptz LANGUAGE sql AS $$
	SELECT kept(jsonb_build_object('load1', 1, 'capturedAt', spelling));
	SELECT captured_at FROM crabtel.lease_samples;
$$;

SELECT is(kept(given::jsonb), expected::jsonb, behaviour)
FROM (VALUES
	('unknown keys are dropped', '{"load1": 1, "hostname": "secret"}', '{"load1": 1}'),
	('what is not a non-negative number is dropped',
		'{"load1": -1, "load5": "2", "load15": null, "cpuCount": true, "diskPercent": [1], "memoryPercent": 0}',
		'{"memoryPercent": 0}'),
	('what is too large is clamped',
		'{"load1": 1e9, "memoryPercent": 101, "cpuCount": 1e7, "uptimeSeconds": 1e30}',
		'{"load1": 10000, "memoryPercent": 100, "cpuCount": 1000000, "uptimeSeconds": 9007199254740991}'),
	('a number past every double is not finite', '{"load1": 1e400, "load5": 1}', '{"load5": 1}'),
	('counts lose their fraction', '{"cpuCount": 2.9, "diskUsedBytes": 0.5}', '{"cpuCount": 2, "diskUsedBytes": 0}'),
	('less than one CPU is dropped', '{"cpuCount": 0.5, "load1": 1}', '{"load1": 1}'),
	('the source is trimmed', '{"source": "  ssh \n", "load1": 1}', '{"source": "ssh", "load1": 1}'),
	('the source is cut by characters',
		format('{"source": "%s", "load1": 1}', repeat('é', 40)),
		format('{"source": "%s", "load1": 1}', repeat('é', 32)))
) AS cases (behaviour, given, expected);

SELECT is(crabtel.record_sample('box', given::jsonb), false, 'nothing usable is in ' || coalesce(given, 'NULL'))
FROM unnest(ARRAY['{}', '{"source": "x"}', '{"load1": -1}', '[1]', '7', 'null', NULL]) AS given;

SET TimeZone = 'Asia/Kolkata';
SELECT is(kept_time(to_jsonb(spelling)), '2026-05-07 07:42:18.5+00', 'reads the time ' || spelling)
FROM unnest(ARRAY[
	'2026-05-07T07:42:18.5Z', '2026-05-07 07:42:18.500', '2026-05-07t09:42:18,5+02:00',
	'2026-05-07T02:12:18.500000001-0530', ' 2026-05-07 07:42:18.5 UTC '
]) AS spelling;
SELECT is(kept_time(spelling), '2026-05-07 07:42:18.5+00', 'reads the time ' || spelling::text)
FROM unnest(ARRAY['"7 May 2026 09:42:18,5 CEST"', '"20260507074218.5"', '1778139738.5', '1778139738500']::jsonb[]) AS spelling;
SELECT is(crabtel.lease_json('box') #>> '{telemetry,capturedAt}', '2026-05-07T07:42:18.5Z', 'times go out in UTC');

SELECT ok(kept_time(spelling) BETWEEN now() AND clock_timestamp(), 'takes now for the time ' || spelling::text)
FROM unnest(ARRAY[
	'"yesterday"', '"infinity"', '"2026-02-30T00:00:00Z"', '"2026-05-07 07:42:18 EST"', '""', 'null', '{}', '0', '46149.5',
	to_jsonb(now() + interval '1 h')::text
]::jsonb[]) AS spelling;
SELECT is(kept_time(to_jsonb(now() + interval '4 min')), now() + interval '4 min', 'a clock may be a little ahead');

-- The same rules hold on the other ways in.
DELETE FROM crabtel.lease_samples;
INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1, load5, load15, memory_percent, disk_used_bytes)
VALUES ('box', 'infinity', 'NaN', 'Infinity', '-0', 250, -1);
SELECT results_eq(
	'SELECT isfinite(captured_at), load1, load5, load15::text, memory_percent, disk_used_bytes FROM crabtel.lease_samples',
	$$VALUES (true, NULL::float8, NULL::float8, '0', 100::float8, NULL::bigint)$$,
	'INSERT is sanitized');

UPDATE crabtel.lease_samples SET load1 = 1e9, load15 = '-Infinity';
SELECT results_eq(
	'SELECT load1, load15 FROM crabtel.lease_samples', 'VALUES (10000::float8, NULL::float8)',
	'UPDATE is sanitized');

INSERT INTO crabtel.runs (id, start_snapshot, end_snapshot)
VALUES ('run', '{"load1": 1e9, "env": "secret"}', '{"load1": "x"}');
SELECT results_eq(
	$$SELECT start_snapshot - 'capturedAt', end_snapshot FROM crabtel.runs$$,
	$$VALUES ('{"load1": 10000}'::jsonb, NULL::jsonb)$$,
	'snapshots are sanitized');

COPY crabtel.run_samples (run_id, load1, disk_percent) FROM stdin;
run	NaN	300
run	NaN	-1
\.
SELECT results_eq(
	'SELECT load1, disk_percent FROM crabtel.run_samples', 'VALUES (NULL::float8, 100::float8)',
	'COPY is sanitized, and a row with no figure left is dropped');

-- A restore fires the triggers again.
SELECT setseed(0.25) \gset
INSERT INTO crabtel.lease_samples (lease_id, source, load1, memory_percent, cpu_count, uptime_seconds)
SELECT 'box', repeat(' é', (random() * 30)::int), tan(random() * 3) * 1e4, random() * 200 - 50,
	random() * 4 - 1, random() * 9e18
FROM generate_series(1, 60);
CREATE TEMP TABLE once AS TABLE crabtel.lease_samples;
UPDATE crabtel.lease_samples SET load1 = load1;
SELECT set_eq('TABLE crabtel.lease_samples', 'TABLE once', 'sanitizing twice changes nothing');

INSERT INTO crabtel.leases (id, host, ssh_host_key)
VALUES ('pasted', ' [::1] ', E'box.example ssh-ed25519 AAAAC3Nz+/== root@box\n');
SELECT results_eq(
	$$SELECT host, ssh_host_key FROM crabtel.leases WHERE id = 'pasted'$$,
	$$VALUES ('::1', 'ssh-ed25519 AAAAC3Nz+/==')$$,
	'a pasted address and host key are tidied');

SELECT * FROM finish();
ROLLBACK;
