-- Spans as trees and rankings, and their links to sandboxes and revisions.
\ir setup.psql
\ir history.psql

CREATE FUNCTION id(n int, digits int DEFAULT 16) RETURNS text LANGUAGE sql IMMUTABLE RETURN lpad(to_hex(n), digits, '0');

-- Trees

-- Any span may be the parent, or one that never comes, or none.
INSERT INTO crabtel.spans (ts, trace_id, span_id, parent_span_id, name)
SELECT hours_ago(5) + below(9) * interval '1 ms', id(trace, 32), id(n), id(below(trace / 4 + 4)), 'random'
FROM generate_series(1, 100) AS trace, generate_series(1, trace / 4 + 1) AS n
ORDER BY random();
CREATE TABLE lines AS
SELECT trace, lines.* FROM generate_series(1, 100) AS trace, crabtel.trace(id(trace, 32)) WITH ORDINALITY AS lines;
ANALYZE lines;

SELECT bag_eq('SELECT id(trace, 32), span_id FROM lines', 'SELECT trace_id, span_id FROM crabtel.spans', 'each span comes once');
SELECT is_empty($$
	SELECT FROM lines AS child
	WHERE depth > 0 AND (parent_span_id, depth - 1) IS DISTINCT FROM (
		SELECT (span_id, depth) FROM lines WHERE trace = child.trace AND ordinality < child.ordinality AND depth < child.depth
		ORDER BY ordinality DESC LIMIT 1
	)$$, 'and under its parent');
SELECT is_empty($$
	SELECT FROM lines AS elder JOIN lines AS younger USING (trace, parent_span_id, depth)
	WHERE depth > 0 AND elder.ts < younger.ts AND elder.ordinality > younger.ordinality$$, 'siblings come as they began');
SELECT set_eq('SELECT trace, span_id FROM lines WHERE note = ''parent missing''',
	'SELECT trace, span_id FROM lines WHERE parent_span_id > id(trace / 4 + 1) AND depth = 0', 'a missing parent is noted');
SELECT bag_eq('SELECT trace, span_id FROM lines WHERE note = ''parents form a ring''', $$
	WITH RECURSIVE above AS (
		SELECT trace, span_id, parent_span_id FROM lines WHERE depth = 0
		UNION
		SELECT trace, above.span_id, parent.parent_span_id FROM above JOIN lines AS parent USING (trace)
		WHERE parent.span_id = above.parent_span_id
	)
	SELECT trace, span_id FROM above WHERE span_id = parent_span_id$$, 'a ring is cut at one of its own');
SELECT set_eq('SELECT note FROM lines WHERE depth = 0 AND parent_span_id IS NOT NULL', ARRAY['parent missing', 'parents form a ring'],
	'both occur, and no other span with a parent is a root');

-- Rankings

INSERT INTO crabtel.spans (ts, workspace_id, trace_id, span_id, name, duration_ms, attributes)
SELECT now() - age * interval '1 min', workspace, id(trace, 32), id(span), name, ms, jsonb_build_object('sandbox.id', 'sbx-' || trace)
FROM (VALUES
	(5, 'a', 201, 1, 'forkd.Fork', 30), (5, 'a', 201, 2, 'forkd.Fork', 90), (5, 'a', 202, 1, 'forkd.Fork', 40),
	(5, 'a', 203, 1, 'forkd.Fork', 10), (5, 'a', 204, 1, 'forkd.Fork', NULL), (70, 'a', 205, 1, 'forkd.Fork', 500),
	(5, 'a', 202, 2, 'engine.fork', 20), (5, 'b', 201, 3, 'forkd.Fork', 700), (5, 'default', 206, 1, 'forkd.Fork', 31),
	(5, 'default', 207, 1, 'forkd.Fork', 3)
) AS given (age, workspace, trace, span, name, ms);

SET ROLE test_reader;
SELECT results_eq($$SELECT name, duration_ms::int, sandbox_id, rank::int FROM crabtel.slowest_traces('a', per_name => 2)$$,
	$$VALUES ('engine.fork', 20, 'sbx-202', 1), ('forkd.Fork', 90, 'sbx-201', 1), ('forkd.Fork', 40, 'sbx-202', 2)$$,
	'a trace ranks once for a name, within the workspace and the hour');
SELECT is(array_agg(duration_ms), '{500,90,40,10}', 'names are matched with LIKE, over any range')
FROM crabtel.slowest_traces('a', hours_ago(3), name => 'forkd.%');
SELECT is(array_agg(detail ORDER BY detail), ARRAY['30.000ms trace=' || id(201, 32), '90.000ms trace=' || id(201, 32)],
	'a sandbox''s timeline has its spans')
FROM crabtel.timeline('a', 'sbx-201') WHERE kind = 'span';
SELECT is(array_agg(duration_ms), '{90,30}', 'a trace that crosses workspaces shows what the role may see')
FROM crabtel.trace(upper(id(201, 32)) || ' ');
RESET ROLE;

-- Events

CREATE FUNCTION event(id text, type text, data jsonb, more jsonb DEFAULT '{}') RETURNS text LANGUAGE sql
RETURN (jsonb_build_object(
	'specversion', '1.0', 'id', id, 'source', 'mitos', 'type', 'dev.mitos.' || type, 'time', hours_ago(1), 'data', data
) || more)::text;

CREATE FUNCTION revision(name text, trace text, more jsonb DEFAULT '{}') RETURNS text LANGUAGE sql
RETURN event(name, 'workspace.revision.created', jsonb_build_object('workspace', 'w', 'revision', name, 'traceId', trace), more);

SELECT is(load('cloudevent', concat(
	revision('r1', upper(id(206, 32))), revision('r1', id(207, 32)), revision('none', NULL), revision('empty', ''),
	revision('zeros', id(0, 32)), revision('short', 'abc'), revision('r2', id(207, 32), '{"id": "r1", "source": "other"}')
)), '7/0', 'revisions are taken')
FROM generate_series(1, 2);
SELECT bag_eq('SELECT revision, trace_id FROM crabtel.revisions',
	$$VALUES ('r1', id(206, 32)), ('r2', id(207, 32)), ('none', NULL), ('empty', NULL), ('zeros', NULL), ('short', NULL)$$,
	'once for each source and id, and linked only by a real trace id');
SELECT is(array_agg(duration_ms), '{31}', 'a revision leads to its trace')
FROM crabtel.revisions, crabtel.trace(trace_id) WHERE revision IN ('r1', 'none');

INSERT INTO crabtel.audit_log (sandbox_id, action, detail) VALUES ('sbx-206', 'exec', 'make'), ('sbx-207', 'exec', 'true');
SELECT bag_eq($$
	SELECT slow.duration_ms, slow.trace_id, audit.action, audit.detail, revisions.revision
	FROM crabtel.slowest_traces(name => 'forkd.Fork', per_name => 1) AS slow
	LEFT JOIN crabtel.audit_log AS audit USING (sandbox_id)
	LEFT JOIN crabtel.revisions USING (trace_id)$$,
	$$VALUES (31::float8, id(206, 32), 'exec', 'make', 'r1')$$, 'a slow fork leads to its audit lines and its revision');

SET ROLE test_writer;
SELECT load('cloudevent', revision('r1', NULL), 'a') \gset
SELECT is(array_agg(revision), '{r1}', 'each workspace has its own ids and revisions') FROM crabtel.revisions;
SELECT load('cloudevent', concat(
	event('p2', 'sandbox.phase.changed', '{"claim": "c", "oldPhase": "Ready", "newPhase": "Failed"}'),
	event('p1', 'sandbox.phase.changed', '{"claim": "c", "newPhase": "Ready"}', jsonb_build_object('time', hours_ago(2)))
), 'a') FROM generate_series(1, 2) \g /dev/null
SELECT is(array_agg(code ORDER BY ts), '{Ready,Failed}', 'a change of phase is one event') FROM crabtel.sandbox_events;
SELECT is(status, 'failed', 'and the newest sets the status') FROM crabtel.sandboxes WHERE id = 'c';
RESET ROLE;

SELECT alike(rejection('cloudevent', line), reason, reason)
FROM (VALUES
	(revision('r', NULL, '{"id": null}'), '"id" or "type" is missing'),
	(revision('r', NULL, '{"id": ""}'), '"id" or%'),
	(revision('r', NULL, '{"type": "other"}'), '"type" is neither%'),
	(revision('r', NULL, '{"data": null}'), '"data" lacks "workspace" or "revision"'),
	(event('p', 'sandbox.phase.changed', '{"claim": "", "newPhase": "Ready"}'), '"data" lacks "claim"%'),
	(revision('r', NULL, '{"time": "soon"}'), '"time"%')
) AS refused (line, reason);

-- Pages

CREATE FUNCTION parts(path text, pattern text) RETURNS text[] LANGUAGE sql
RETURN ARRAY(SELECT part[1] FROM regexp_matches(crabtel.portal(path), pattern, 'g') AS part);

SELECT is(parts('/portal/traces/' || upper(id(206, 32)), 'class="name">(?:<a[^>]*>)?([^<]*)'), '{sbx-206,r1}',
	'a trace''s page names its sandbox and its revision');
SELECT is(cardinality(parts('/portal/traces/' || id(100, 32), '(<rect x="[\d.]+%" width="0.5%")')), 26,
	'a span without a duration has a mark');
SET ROLE test_reader;
SELECT is(parts('/portal/traces?workspace=a', '/portal/traces/(\w+)'), ARRAY[id(201, 32), id(202, 32)], 'the list has each name''s slowest');
SELECT is(parts('/portal/traces?workspace=a&name=forkd.Fork', '/portal/traces/(\w+)'), ARRAY[id(201, 32), id(202, 32), id(203, 32)],
	'or one name''s ranking');
SELECT is(parts('/portal/traces?workspace=a&name=%25%5C', '/portal/traces/(\w+)'), '{}', 'where a name is no pattern');
SELECT throws_ok(format('SELECT crabtel.portal(%L)', '/portal/traces/' || trace), 'P0002', NULL, 'there is no page for ' || trace)
FROM unnest(ARRAY[id(206, 32), 'nonsense']) AS trace;
RESET ROLE;

-- Retention

INSERT INTO crabtel.spans (ts, workspace_id, trace_id, span_id, name)
SELECT hours_ago(24 * days), 'old', id(300, 32), id(days), days FROM unnest('{13,15}'::int[]) AS days;
SELECT load('cloudevent', string_agg(revision(days::text, NULL, jsonb_build_object('time', hours_ago(24 * days))), ''), 'old')
FROM unnest('{364,366}'::int[]) AS days \gset
UPDATE crabtel_private.event_ids SET received_at = hours_ago(24 * id::int) WHERE workspace_id = 'old';
CALL crabtel.expire();
SELECT bag_eq($$
	SELECT name FROM crabtel.spans WHERE workspace_id = 'old'
	UNION ALL SELECT revision FROM crabtel.revisions WHERE workspace_id = 'old'
	UNION ALL SELECT id FROM crabtel_private.event_ids WHERE workspace_id = 'old'$$,
	ARRAY['13', '364', '364'], 'spans are kept for 14 days, and revisions and their ids for 365');

-- The statistics know nothing of this trace, whose root begins last.
INSERT INTO crabtel_private.spans (ts, workspace_id, trace_id, span_id, parent_span_id, name, attributes, stored_at)
SELECT now() - n * interval '1 us', 'default', id(400, 32), id(n), id(n - 1), 'link', '{}', now() FROM generate_series(1, 100000) AS n;
SET statement_timeout = '1min';
SELECT is(count(*) FILTER (WHERE depth = ordinality - 1 AND span_id = id(depth + 1)), 100000::bigint, 'a chain may be of any length')
FROM crabtel.trace(id(400, 32)) WITH ORDINALITY;

SELECT * FROM finish();
ROLLBACK;
