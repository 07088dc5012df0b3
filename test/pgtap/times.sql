-- A time is read as it was meant, or rejected with the doubt named.
\ir setup.psql
\ir history.psql
SET TimeZone = 'UTC';
SET DateStyle = 'ISO, DMY';

-- The time that this JSON is stored as, or why it is not.
CREATE FUNCTION read_as(given text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	workspace CONSTANT text := gen_random_uuid();
BEGIN
	PERFORM load('audit_log', format('{"ts":%s,"action":"x"}', given), workspace);
	RETURN coalesce(
		(SELECT ts::timestamp::text FROM crabtel.audit_log WHERE workspace_id = workspace),
		(SELECT reason FROM crabtel.rejects WHERE workspace_id = workspace));
END
$$;
CREATE FUNCTION quoted(given text) RETURNS text LANGUAGE sql RETURN to_json(given)::text;

SELECT is(read_as(quoted(given)), '2026-12-22 12:00:00', 'reads ' || given)
FROM unnest(ARRAY[
	'22 Dec 2026 12:00', '22nd of December 2026 at 12:00', '22-DEC-26 12.00.00.000000 PM', '2026-Dec-22 12:00',
	'Tue, 22 Dec 2026 13:00:00 +0100', 'Tue, 22 Dec 2026 04:00:00 -0800 (PST)', 'Tue, 22 Dec 2026 12:00:00 GMT',
	'Tuesday, 22-Dec-26 12:00:00 GMT', 'Tue Dec 22 12:00:00 2026', '[22/Dec/2026:07:00:00 -0500]',
	'Tue Dec 22 13:00:00 CET 2026', 'Tue Dec 22 07:00:00 AM EST 2026', 'Tue Dec 22 09:00:00 -03 2026',
	'2026-12-22 13:00:00 +0100 CET m=+0.000012345', '2026-12-22 17:45:00 +0545 +0545', '2026-12-22 20:00:00 +0800 CST m=-1.5',
	'Tue Dec 22 2026 13:00:00 GMT+0100 (Central European Standard Time)', '2026-12-22T13:00+01:00[Europe/Paris]',
	'Dec 22, 2026 12:00 PM', U&'Dec. 22, 2026, 12:00:00\202Fp.m.', 'December 22 2026 9pm JST', '12:00 22-Dec-2026',
	'2026/12/22 12:00', '2026.12.22 12:00', '22.12.2026 12:00:00', '22/12/2026, 12:00', '12/22/2026 12:00 PM', '12/22/26 12:00',
	'20261222T120000Z', '20261222T1730+0530', '20261222 120000', '2026-12-22_12-00-00', '2026-12-22T12Z',
	'2026-12-22 14:00 UTC+2', '2026-12-22 13:00 Europe/Berlin', '2026-12-22 09:00 America/Argentina/Buenos_Aires',
	'1,797,940,800', '1797940800,0', U&'\00A01797940800\0009'
]) AS given;

SELECT is(read_as(quoted(given)), meant, 'reads ' || given)
FROM (VALUES
	('2026-12-22', '2026-12-22 00:00:00'), ('22.12.2026', '2026-12-22 00:00:00'), ('2026-5-7 7:42', '2026-05-07 07:42:00'),
	('05/05/2026', '2026-05-05 00:00:00'), ('Dec 22 2026 12:30 AM', '2026-12-22 00:30:00'),
	('2026-12-22T24:00:00Z', '2026-12-23 00:00:00'), ('29 Feb 2028', '2028-02-29 00:00:00'),
	('22.12.2026 12:00:00,25', '2026-12-22 12:00:00.25'), ('20261222T120000,123456789Z', '2026-12-22 12:00:00.123456'),
	('Sunday, 06-Nov-94 08:49:37 GMT', '1994-11-06 08:49:37'), ('2026-11-01 01:30 EST', '2026-11-01 06:30:00')
) AS cases (given, meant);

SELECT is(read_as(spelling), meant, 'reads the number ' || spelling)
FROM (VALUES
	('20261222', '2026-12-22 00:00:00'), ('20261222.0', '2026-12-22 00:00:00'), ('202612221200', '2026-12-22 12:00:00'),
	('20261222120000', '2026-12-22 12:00:00'), ('20261222120000.5', '2026-12-22 12:00:00.5'),
	('20261222120000123', '2026-12-22 12:00:00.123'),
	('1797940800', '2026-12-22 12:00:00'), ('1797940800.25', '2026-12-22 12:00:00.25'), ('1.7979408e9', '2026-12-22 12:00:00'),
	('1797940800123', '2026-12-22 12:00:00.123'), ('1797940800123456', '2026-12-22 12:00:00.123456'),
	('1797940800123456999', '2026-12-22 12:00:00.123456'), ('2000000000', '2033-05-18 03:33:20'),
	('946684800', '2000-01-01 00:00:00'), ('946684800000', '2000-01-01 00:00:00'), ('0', '1970-01-01 00:00:00')
) AS cases (given, meant), unnest(ARRAY[given, quoted(given)]) AS spelling;

SELECT alike(read_as(spelling), '"ts" %' || doubt || '%', 'rejects the number ' || spelling)
FROM (VALUES
	('46378.5', 'spreadsheet''s days'), ('46378', 'spreadsheet''s days'), ('1.79794E+09', 'lost its last digits'),
	('22122026', 'date without separators'), ('261222', 'date without separators'), ('20260230', 'date without separators'),
	('20261222.5', 'date without separators'), ('202612222500', 'date without separators'),
	('261222120000', 'date without separators'), ('2.02612221e11', 'date without separators'),
	('-1', 'between 1970 and 9999'), ('1e30', 'between 1970 and 9999')
) AS cases (given, doubt), unnest(ARRAY[given, quoted(given)]) AS spelling;

-- As a Unix time this is in June 2036.
SELECT is(read_as('2098122212'), '2036-06-26 19:43:32', 'ten digits are seconds');
SELECT is(read_as('2026122212') LIKE '%date without separators%', now() + interval '365 days' < to_timestamp(2026122212),
	'unless they are also a recent hour, and as seconds lie far ahead');

SELECT alike(read_as(quoted(given)), '"ts" %' || doubt || '%', 'rejects ' || given)
FROM (VALUES
	('01/02/2026', 'the day or the month'), ('1.2.2026 12:00', 'the day or the month'), ('22.12.26', 'the year may come first'),
	('Dec 22 12:00:00', 'lacks the year'), ('46378,5', 'spreadsheet''s days'),
	('2026-12-22 12:00 CST', 'several meanings'), ('2026-12-22 12:00 IST', 'several meanings'),
	('2026-12-22 12:00 Europe/Atlantis', 'unknown'), ('2026-12-22 12:00 Europe/Berlin/x', 'unknown'),
	('2026-07-01 12:00 EST', 'not in force'),
	('2026-10-25 02:30 Europe/Berlin', 'repeats that hour'), ('2026-03-29 02:30 Europe/Berlin', 'skips'),
	('Mon, 22 Dec 2026 12:00:00 GMT', 'weekday'), ('29 Feb 2026', 'calendar'), ('2026-22-12', 'calendar'),
	('2026-12-22 13:00 PM', 'hour'), ('2026-12-22 24:01', 'hour'),
	('2026-12-22 12:60', 'not a Unix time'), ('2026-12-22 12:00.5', 'not a Unix time'), ('2026-12-22 12.50', 'not a Unix time'),
	('2026-12-22-05:00', 'not a Unix time'), ('2026-12-22 12:00 CET-1', 'not a Unix time'),
	('2026-12-22 12:00 +01 +02', 'not a Unix time'), ('2026-12-22 12:00 13:00', 'not a Unix time'),
	('2026-12-22.5', 'not a Unix time'), ('12:00', 'not a Unix time'), ('yesterday', 'not a Unix time'), (repeat('1 ', 100), 'not a Unix time')
) AS cases (given, doubt);

-- The server writes random instants in many layouts and zones, and each must come back.
CREATE TABLE written AS
SELECT row_number() OVER () AS id, to_timestamp(1e9 + below(1e9::int)) AS instant, layout, zone, NULL AS given
FROM unnest(ARRAY[
	'Dy, DD Mon YYYY HH24:MI:SS', 'FMDay, FMMonth FMDDth, YYYY FMHH12:MI:SS am', 'DD/Mon/YYYY:HH24:MI:SS',
	'Dy Mon FMDD HH24:MI:SS YYYY', 'YYYYMMDD"T"HH24MISS', 'YYYY/FMMM/FMDD FMHH24:MI:SS', 'DD-MON-YY HH12.MI.SS P.M.',
	'MM/DD/YYYY HH12:MI:SS AM', 'DD.MM.YYYY HH24:MI:SS'
]) AS layout
CROSS JOIN unnest('{
	UT, WET, CET, CEST, MET, MEST, MEZ, MESZ, EET, EEST, WAT, SAST, EAT, IDT, PKT, HKT, JST, KST, AWST, ACST, ACDT, AEST,
	AEDT, NZST, NZDT, NST, NDT, ADT, EDT, MST, MDT, PDT, AKST, AKDT, HST, Europe/London, America/St_Johns, Australia/Lord_Howe
}'::text[]) AS zone
CROSS JOIN generate_series(1, 8);
UPDATE written SET given = to_char(timezone(zone, instant), layout) || ' ' || zone;

SELECT load('audit_log', string_agg(json_build_object('ts', given, 'action', id)::text, E'\n' ORDER BY id), 'random') FROM written \gset
SELECT is_empty($$SELECT given, ts FROM written JOIN crabtel.audit_log ON action = id::text WHERE ts <> instant$$,
	'no time is misread');
SELECT set_eq(
	$$SELECT given FROM written WHERE id::text NOT IN (SELECT action FROM crabtel.audit_log WHERE workspace_id = 'random')$$,
	$$SELECT given FROM written WHERE given ~ '^((0\d|1[0-2])[./]){2}' AND left(given, 2) <> substr(given, 4, 2)$$,
	'and only those are rejected whose day could be their month');

-- Every kind reads times so.
SELECT is(load(kind, format(line, given), 'kinds ' || given), outcome, format('%s with %s', kind, given))
FROM (VALUES
	('sandbox_metrics', '{"ts":%s,"sandbox_id":"s","cpu_pct":1}'),
	('forkd_audit', '{"unix":%s,"op":"exec"}'),
	('pandastack_events', '{"time":%s,"sandbox_id":"s","type":"x"}'),
	('pandastack', '[{"id":"listed","status":"running","created_at":%s}]'),
	('cloudevent', '{"specversion":"1.0","id":"1","source":"m","type":"dev.mitos.workspace.revision.created","time":%s,'
		'"data":{"workspace":"w","revision":"r"}}')
) AS kinds (kind, line), (VALUES ('202605071200', '1/0'), ('"7 May 2026 12:00"', '1/0'), ('46149.5', '0/1')) AS times (given, outcome);
SELECT bag_eq(
	$$SELECT ts, count(*) FROM (
		SELECT workspace_id, ts FROM crabtel.sandbox_metrics UNION ALL SELECT workspace_id, ts FROM crabtel.audit_log
		UNION ALL SELECT workspace_id, ts FROM crabtel.sandbox_events UNION ALL SELECT workspace_id, created_at FROM crabtel.revisions
		UNION ALL SELECT workspace_id, created_at FROM crabtel.sandboxes WHERE id = 'listed'
	) AS stored WHERE workspace_id LIKE 'kinds %' GROUP BY ts$$,
	$$VALUES (timestamptz '2026-05-07 12:00Z', 10)$$, 'and stores the time that was meant');

SELECT * FROM finish();
ROLLBACK;
