-- Numbers and booleans in their usual spellings, and the limits that keep reports finite.
\ir setup.psql
\ir history.psql
SET TimeZone = 'UTC';

-- What a column holds after this string was given for it, or why the line is rejected.
CREATE FUNCTION read_as(store name, key text, given text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	workspace CONSTANT text := gen_random_uuid();
BEGIN
	PERFORM load(store, (jsonb_build_object('ts', now(), 'sandbox_id', 's', 'action', 'x', 'net_rx_bytes', 1, key, given))::text, workspace);
	RETURN coalesce(
		rows_of(format('SELECT * FROM crabtel.%I WHERE workspace_id = %L', store, workspace)) -> 0 ->> key,
		(SELECT reason FROM crabtel.rejects WHERE workspace_id = workspace), 'nothing');
END
$$;

SELECT is(read_as('sandbox_metrics', 'cpu_pct', given), '1234.5', 'reads the real ' || given)
FROM unnest(ARRAY[
	'1234.5', '+1234.50', '1234,5', '1234,500', '1,234.5', '1.234,5', '1 234,5', U&'1\202F234,5', '1''234.5', '1.2345E+03', '1,2345e3',
	'1234.5%', U&'1234,5\00A0%', E'\t1234.5 '
]) AS given;
SELECT is(read_as('sandbox_metrics', 'cpu_pct', given), '0.125', 'reads the real ' || given) FROM unnest('{"0,125",0.125,.125}'::text[]) AS given;
SELECT is(read_as('sandbox_metrics', 'mem_bytes', given), '1234567', 'reads the count ' || given)
FROM unnest(ARRAY['1,234,567', '1.234.567', '1 234 567', '1_234_567', '12,34,567', '1,234,567.00', '1234567,0', '001234567']) AS given;
SELECT is(read_as('sandbox_metrics', 'mem_bytes', '9,223,372,036,854,775,807'), '9223372036854775807', 'no digit is lost');
SELECT is(read_as('audit_log', 'exit_code', U&'\2212' || '1'), '-1', 'reads a minus sign');

SELECT alike(read_as('sandbox_metrics', key, given), format('"%s" %s%%', key, complaint), format('rejects %s for %s', given, key))
FROM (VALUES
	('cpu_pct', '1,024', 'is ambiguous'), ('mem_bytes', '1,024', 'is ambiguous'), ('mem_bytes', '1.024', 'is ambiguous'),
	('mem_bytes', '1,5', 'is not a whole'), ('mem_bytes', '50%', 'is not a number'), ('mem_bytes', '1 GiB', 'is not a number')
	UNION ALL
	SELECT 'cpu_pct', unnest('{1.2.3,"1,23,4",1 2,"1,234 567","1.234,567.8",0x10,inf,1e,.,--1,%,"1,,234"}'::text[]), 'is not a number'
) AS cases (key, given, complaint);

SELECT is(read_as('sandbox_metrics', 'cpu_pct', given), 'nothing', given || ' is no figure')
FROM unnest(ARRAY['NULL', '\N', 'None', 'N/A', '-', ' ']) AS given;
SELECT is(read_as('audit_log', 'detail', 'NULL'), 'NULL', 'but a text is a text');

SELECT is(read_as('audit_log', 'ok', given), meant, 'reads the boolean ' || given)
FROM (VALUES ('true', '{TRUE,Yes,y,on,1,1.0,WAHR}'::text[]), ('false', '{False,NO,n,off,0,0.0,FAUX}')) AS cases (meant, spellings),
	unnest(spellings) AS given;
SELECT is(read_as('audit_log', 'ok', '2'), '"ok" is neither true nor false', 'and nothing else');

-- Limits

CREATE TABLE limits (store, key, most) AS VALUES
	('sandbox_metrics', 'cpu_pct', 100000000), ('boot_events', 'boot_ms', 1000000000000), ('http_requests', 'duration_ms', 1000000000000);
SELECT is(read_as(store, key, most::text), most::text, key || ' may reach its limit') FROM limits;
SELECT is(rejection(store, format('{"ts":1797940800,"sandbox_id":"s","%s":%s}', key, given)),
	format('"%s" is past its limit of %s', key, most), format('ingest rejects %s for %s', given, key))
FROM limits, unnest(ARRAY[(most + 1)::text, '1e308']) AS given;

INSERT INTO limits VALUES ('spans', 'duration_ms', 1000000000000);
SELECT throws_like(
	format('INSERT INTO crabtel.%I (%I%s) VALUES (1e308%s)', store, key, more_keys, more_values),
	format('%%"%s" is past its limit of %s', key, most), 'so does INSERT into ' || store)
FROM limits
LEFT JOIN (VALUES ('sandbox_metrics', ', sandbox_id', $$, 's'$$), ('spans', ', trace_id, span_id, name', $$, '1', '1', 'x'$$))
	AS required (store, more_keys, more_values) USING (store);
SELECT throws_like($$COPY crabtel.sandbox_metrics (sandbox_id, cpu_pct) FROM PROGRAM 'echo s,1e308' (FORMAT csv)$$,
	'%"cpu_pct" is past its limit of 100000000', 'and COPY');

-- Version 1.0 packed this: five minutes of 1 GiB, with a cpu_pct of 100, 1e308, 1e308, 100 and 100.
INSERT INTO crabtel_private.packed_metrics VALUES (
	'2026-01-01Z', now(), 'old', 's',
	'\x01058080c3aee191f50280b8b872000001ffe003ffc2b39edff0bae4a001ffe003c0b2010001c1e803c1a003c398f2c403c1a00300000000bea3411b',
	'\x010005068080c3aee191f502808ece1c0102c301001080808080808080d98001a091afafb89eb3c43f0000c401030080808080080001010101dc71105f'
);
INSERT INTO crabtel_private.sealed_metrics
SELECT hour, stored_at, 'expired', sandbox_id, summary FROM crabtel_private.packed_metrics WHERE workspace_id = 'old';

SELECT is(array_agg(cpu_pct ORDER BY ts), '{100,1e308,1e308,100,100}', 'rows of 1.0 that are past the limit still open')
FROM crabtel.sandbox_metrics WHERE workspace_id = 'old';
SELECT results_eq(
	$$SELECT round(cpu_hours * 60), round(memory_gib_hours * 60)
	FROM unnest('{old,expired}'::text[]) AS workspace, crabtel.usage_report(workspace, '2026-01-01Z', '2026-01-02Z')$$,
	'VALUES (4::float8, 6::float8), (NULL, 6)', 'usage leaves such a figure out, or its hour''s CPU once the rows have expired');
SELECT results_eq(
	$$SELECT cpu_pct, peak_cpu_pct, samples FROM crabtel.sandbox_series('old', 's', '2026-01-01Z', '2026-01-02Z', '1 day')$$,
	'VALUES (100::float8, 100::float8, 5::bigint)', 'so does a series');
SELECT is(round(sum(cpu_hours) * 60), 4::float8, 'and the overview, by ' || step)
FROM unnest('{1 min,1 hour}'::interval[]) AS step, crabtel.overview('old', '2026-01-01Z', '2026-01-02Z', step) GROUP BY step;

SELECT * FROM finish();
ROLLBACK;
