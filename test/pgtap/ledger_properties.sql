-- Usage against a plain model, on random lives from a fixed seed, however their facts arrive.
\ir setup.psql
\ir history.psql
SET TimeZone = 'UTC';
SET client_min_messages = error;
SELECT hours_ago(30) AS start \gset

-- Each id lives twice.  A life is a row of steps, each of which lasts until the next.
CREATE TABLE steps AS
SELECT
	sandbox, state, type, ts, lead(ts) OVER (PARTITION BY sandbox ORDER BY ts) AS until, 't' || number % 3 AS template,
	nullif(number % 5, 0) / 2.0 AS vcpus
FROM (
	SELECT
		number, 's' || number AS sandbox, state, type,
		:'start'::timestamptz + sum(
			(11000 + below(one_of('20000', '200000', '2000000')::int)) * interval '1 ms'
		) OVER (PARTITION BY number ORDER BY life, place) AS ts
	FROM (
		SELECT number, life, below(2) = 0 AS pauses, below(2) = 0 AS sleeps FROM generate_series(1, 40) AS number, generate_series(1, 2) AS life
	) AS lives
	CROSS JOIN LATERAL (VALUES
		(1, true, 'running', CASE WHEN number % 4 = 0 THEN 'forked' ELSE 'running' END), (2, pauses, 'paused', 'paused'),
		(3, pauses, 'running', 'resumed'), (4, sleeps, 'hibernated', 'hibernated'), (5, sleeps, 'running', 'woken'),
		(6, true, 'deleted', 'deleted')
	) AS planned (place, happens, state, type)
	WHERE happens
) AS timed;

-- Each sandbox is resized and relabelled once.
CREATE TABLE resizes AS
SELECT sandbox, min(vcpus) AS vcpus, date_trunc('second', min(ts) + (max(ts) - min(ts)) * random()) AS at FROM steps GROUP BY sandbox;

-- Samples also come while a sandbox is not there.
CREATE TABLE samples AS
SELECT *, least(lead(ts) OVER (PARTITION BY sandbox ORDER BY ts), ts + '120 s') AS until
FROM (
	SELECT sandbox, ts, below(400)::float8 AS cpu_pct
	FROM (SELECT sandbox, min(ts), max(ts) FROM steps GROUP BY sandbox) AS lives, generate_series(min - interval '3 min', max + '3 min', '47 s') AS ts
	WHERE below(4) > 0
) AS drawn;

CREATE TABLE spells AS
SELECT sandbox, state, template, team, size, tstzrange(ts, until) * period AS span
FROM steps
JOIN resizes USING (sandbox)
CROSS JOIN LATERAL (
	VALUES (tstzrange(NULL, at), 'old', steps.vcpus), (tstzrange(at, NULL), 'new', steps.vcpus * 3)
) AS eras (period, team, size)
WHERE state IN ('running', 'paused') AND tstzrange(ts, until) && period;

CREATE FUNCTION hours(span tstzrange) RETURNS numeric LANGUAGE sql IMMUTABLE
RETURN coalesce(extract(epoch FROM upper(span) - lower(span)), 0) / 3600;

CREATE FUNCTION modelled(range tstzrange) RETURNS TABLE (key text, figures numeric[]) LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT
		concat_ws(',', sandbox, template, team),
		ARRAY[
			round(coalesce(sum(hours(span * range)) FILTER (WHERE state = 'running'), 0), 8),
			round(coalesce(sum(hours(span * range) * size) FILTER (WHERE state = 'running'), 0), 8),
			round(coalesce(sum(hours(span * range)) FILTER (WHERE state = 'running' AND size IS NULL), 0), 8),
			round(sum(hours(span * range)) * 2, 8),
			round(coalesce(sum((
				SELECT sum(hours(tstzrange(ts, until) * span * range) * cpu_pct::numeric / 100)
				FROM samples
				WHERE sandbox = spells.sandbox AND ts < upper(span) AND until > lower(span)
			)), 0), 8),
			count(*) FILTER (WHERE lower(span) <@ range AND (sandbox, lower(span)) IN (SELECT sandbox, ts FROM steps WHERE type IN ('running', 'forked')))
		]
	FROM spells
	WHERE span && range
	GROUP BY 1;
END;
CREATE INDEX ON samples (sandbox, ts);

CREATE TABLE ranges AS
SELECT tstzrange(since, since + random() * interval '2 hours') AS range, false AS is_whole_hours
FROM (SELECT :'start'::timestamptz + random() * interval '1 hour' FROM generate_series(1, 3)) AS drawn (since)
UNION ALL
VALUES (tstzrange(:'start', hours_ago(29)), true), (tstzrange(hours_ago(29), hours_ago(1)), true);

CREATE TABLE expected AS SELECT range, key, figures FROM ranges, modelled(range);
SELECT cmp_ok(count(*), '>', 100::bigint, 'there is much to compare') FROM expected;

-- The file's events; the same from ClickHouse, later and without some; boots; descriptions; and samples.
CREATE TABLE statements AS
SELECT format(
	'INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type, metadata) VALUES (%L, $1, %L, %L, %L)',
	ts + delay, sandbox, prefix || type, CASE WHEN type IN ('running', 'forked') THEN jsonb_build_object('template', template) END
) AS statement, prefix = '' AS is_copy
FROM steps, LATERAL (VALUES ('sandbox.', interval '0'), ('', below(5000) * interval '1 ms' + (ts - ts))) AS feeds (prefix, delay)
WHERE prefix <> '' OR (type NOT IN ('paused', 'resumed') AND below(4) > 0)
UNION ALL
SELECT format(
	'INSERT INTO crabtel.boot_events (ts, workspace_id, sandbox_id, template, boot_mode, boot_ms) VALUES (%L, $1, %L, %L, %L, 0)',
	ts + below(5000) * interval '1 ms', sandbox, template, CASE type WHEN 'woken' THEN 'wake' ELSE 'fork' END
), true
FROM steps
WHERE type IN ('running', 'forked', 'woken')
UNION ALL
SELECT format('SELECT crabtel.describe_sandbox($1, %L, %L, %L, %s, %L)', sandbox, since, size, 2::bigint << 30, jsonb_build_object('team', team)), false
FROM resizes, LATERAL (VALUES (:'start'::timestamptz, vcpus, 'old'), (at, vcpus * 3, 'new')) AS eras (since, size, team)
UNION ALL
SELECT format(
	'INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct) SELECT ts, $1, sandbox, cpu_pct FROM samples '
	'WHERE abs(hashtext(ts::text)) %% 4 = %s', part
), false
FROM generate_series(0, 3) AS part;

CREATE PROCEDURE send(workspace text, with_copies boolean, share float8) LANGUAGE plpgsql AS $$
DECLARE
	chosen text;
BEGIN
	FOR chosen IN SELECT statement FROM statements WHERE (with_copies OR NOT is_copy) AND random() < share ORDER BY random() LOOP
		EXECUTE chosen USING workspace;
	END LOOP;
END
$$;

CALL send('plain', false, 1);
CALL send('messy', true, 0.3);
CALL crabtel.rollup();
CALL send('messy', true, 1);

CREATE FUNCTION agrees(stage text, only_whole_hours boolean DEFAULT false) RETURNS SETOF text LANGUAGE sql AS $body$
	SELECT is_empty(format($$
		SELECT range, key, figures, found
		FROM (SELECT * FROM expected JOIN ranges USING (range) WHERE is_whole_hours OR NOT %2$L) AS expected
		FULL JOIN (
			SELECT range, key, ARRAY[
				sandbox_hours, coalesce(vcpu_hours, 0), unsized_hours, allocated_gib_hours, coalesce(cpu_hours, 0), creates + estimated_hours
			] AS found
			FROM ranges, crabtel.usage_report(%1$L, lower(range), upper(range), 'sandbox,template,team')
			WHERE is_whole_hours OR NOT %2$L
		) AS reported USING (range, key)
		WHERE (SELECT bool_and(abs(ours - theirs) < 1e-8) FROM unnest(found, figures) AS pair (ours, theirs)) IS NOT TRUE
		LIMIT 3
	$$, workspace, only_whole_hours), format('the %s workspace is billed as the model %s', workspace, stage))
	FROM unnest('{plain,messy}'::text[]) AS workspace
$body$;

SELECT agrees('says');
SELECT set_eq(
	$$SELECT sandbox_id, tstzrange(started_at, ended_at), state, vcpus, labels ->> 'team' FROM crabtel.sandbox_intervals('messy', '-infinity')$$,
	'SELECT sandbox, span, state, size::float8, team FROM spells', 'the intervals are its spells');
SELECT set_eq(
	$$SELECT id, status, vcpus FROM crabtel.sandboxes WHERE workspace_id = 'messy'$$,
	$$SELECT sandbox, 'deleted' AS status, vcpus::float8 * 3 FROM resizes$$, 'and each row is its ledger''s last');

SELECT is_empty(format($$
	SELECT bucket, step
	FROM unnest('{1 min, 17 min, 1 day}'::interval[]) AS step, crabtel.overview('messy', %L, hours_ago(27), step),
		tstzrange(greatest(bucket, %1$L), least(bucket + step, hours_ago(27))) AS range, LATERAL (
			SELECT count(DISTINCT sandbox), coalesce(sum(hours(span * range) * size), 0), coalesce(max((
				SELECT count(*) FROM spells AS other WHERE state = 'running' AND other.span @> lower(spells.span * range)
			)), 0)
			FROM spells
			WHERE state = 'running' AND span && range
		) AS model (ran, hours, peak)
	WHERE (sandboxes_running, peak_sandboxes) <> (ran, peak) OR abs(coalesce(vcpu_hours, 0) - hours) > 1e-9
$$, :'start'), 'overview() has its hours and its true peak at any step');

INSERT INTO crabtel.prices (meter, unit_price) VALUES ('vcpu_hours', 0.1), ('creates', 2);
SELECT is(
	(SELECT round(sum(amount), 6) FROM crabtel.invoice('messy', :'start', now(), 'team')),
	(SELECT round(sum(figures[2] * 0.1 + figures[6] * 2), 6) FROM expected JOIN ranges USING (range) WHERE is_whole_hours),
	'an invoice comes to the same, and adjacent ranges add up');

CALL crabtel.rollup();
SELECT agrees('after rollup()');
SELECT count(crabtel.set_retention(name, '1 hour')) FROM crabtel.retention WHERE name <> 'rollups' \gset
CALL crabtel.expire();
SELECT is_empty('SELECT FROM crabtel.sandbox_events UNION ALL SELECT FROM crabtel.sandbox_metrics', 'expire() takes the events and samples');
SELECT agrees('after expire()', only_whole_hours => true);

SELECT * FROM finish();
ROLLBACK;
