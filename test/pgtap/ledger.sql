-- The ledger's rules, each on a case small enough to work out by eye.
\ir setup.psql
\ir history.psql

CREATE FUNCTION at_second(second numeric) RETURNS timestamptz LANGUAGE sql STABLE RETURN hours_ago(50) + second * interval '1 s';

-- "script" has words such as running@0 for an event, and sample@10.
CREATE PROCEDURE play(sandbox text, script text) LANGUAGE plpgsql AS $$
DECLARE
	word text[];
BEGIN
	FOR word IN SELECT regexp_matches(script, '(\S+)@(\S+)', 'g') LOOP
		IF word[1] = 'sample' THEN
			INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct) VALUES (at_second(word[2]::numeric), 'a', sandbox, 100);
		ELSE
			INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type) VALUES (at_second(word[2]::numeric), 'a', sandbox, word[1]);
		END IF;
	END LOOP;
END
$$;

-- A question mark is for an estimate.
CREATE FUNCTION billed(sandbox text) RETURNS text LANGUAGE sql
RETURN coalesce((
	SELECT string_agg(format(
		'%s%s-%s%s', nullif(state, 'running') || ' ', trim_scale(extract(epoch FROM started_at - at_second(0))),
		trim_scale(extract(epoch FROM ended_at - at_second(0))), CASE WHEN estimated THEN '?' END
	), ' ' ORDER BY started_at)
	FROM crabtel.sandbox_intervals('a', '-infinity', 'infinity', sandbox)
), 'nothing');

CREATE TABLE cases (name text, script text, billed text, creates bigint);
INSERT INTO cases VALUES
	('a life without a sample', 'sandbox.running@0 sandbox.deleted@20.001', '0-20.001', 1),
	('types without a prefix', 'forked@0 hibernated@20 woken@100 deleted@110', '0-20 100-110', 1),
	('a pause', 'sandbox.running@0 sandbox.paused@5 sandbox.resumed@50 vm.died@60', '0-5 paused 5-50 50-60', 1),
	('found hibernated', 'sandbox.running@0 recover.hibernated@30 recover.unmanaged@90', '0-30', 1),
	('a start and an end that tie', 'deleted@0 running@0', 'nothing', 1),
	('a sleep and a wake that tie', 'running@0 woken@50 hibernated@50 deleted@90', '0-90', 1),
	('a wake and a sleep that tie', 'running@0 hibernated@20 woken@50 hibernated@50 deleted@90', '0-20', 1),
	('a failover that ties', 'running@0 running@50 deleted@50 deleted@90', '0-90', 2),
	('a wake that is stamped late', 'running@0 hibernated@20 deleted@100 woken@105', '0-20', 1),
	('both feeds', 'running@4 sandbox.running@0 sandbox.deleted@2 deleted@6', '0-2', 1),
	('a missing end', 'running@0 sample@10 sample@700', '0-700?', 1),
	('a missing end, and no sample', 'running@0 sandbox.ssh_ready@3', '0-3?', 1),
	('a missing end, and the id again', 'running@0 sample@30 running@9000 sample@9010 deleted@9020', '0-30? 9000-9020', 2),
	('a missing start', 'sample@0 sample@10 deleted@15 sample@20', '0-15?', 0),
	('samples alone', 'sample@0 sample@10 sample@500', '0-130? 500-620?', 0),
	('a long silence with an end', 'running@0 deleted@90000', '0-90000', 1);

SELECT format('CALL play(%L, %L)', name, script) FROM cases \gexec
SELECT is(billed(name), billed, name) FROM cases;
SELECT set_eq(
	$$SELECT key, creates FROM crabtel.usage_report('a', '-infinity', 'infinity', 'sandbox')$$, 'SELECT name, creates FROM cases',
	'each has its creates');
SELECT results_eq(
	$$SELECT (sandbox_hours * 3600)::int, (estimated_hours * 3600)::int, (unsized_hours * 3600)::int, vcpu_hours, (cpu_hours * 3600)::int
	FROM crabtel.usage_report('a', '-infinity', 'infinity', 'sandbox') WHERE key = 'a missing end, and the id again'$$,
	'VALUES (50, 30, 50, NULL::float8, 10)', 'estimated and unsized hours are shown');
SELECT is(created_at, at_second(0), 'a sandbox was created at its first fact') FROM crabtel.sandboxes WHERE id IN ('both feeds', 'samples alone');

-- The past stays put.
CREATE VIEW sizes AS
SELECT string_agg(concat_ws(' ', extract(epoch FROM started_at - at_second(0))::int, vcpus, labels ->> 'team'), ', ' ORDER BY started_at)
FROM crabtel.sandbox_intervals('a', '-infinity', now(), 'box');

CALL play('box', 'running@0 deleted@100');
UPDATE crabtel.sandboxes SET vcpus = 2, labels = '{"team": "ci"}' WHERE id = 'box';
SELECT is((TABLE sizes), '0 2 ci', 'the first size and labels hold for the time before');
UPDATE crabtel.sandboxes SET vcpus = 16, labels = '{"team": "ml"}' WHERE id = 'box';
UPDATE crabtel.sandboxes SET vcpus = NULL WHERE id = 'box';
UPDATE crabtel.sandboxes SET vcpus = 16 WHERE id = 'box';
SELECT is((TABLE sizes), '0 2 ci', 'later ones do not');
SELECT count(crabtel.describe_sandbox('a', 'box', at_second(second), size))
FROM (VALUES (40, 3), (40, 4), (70, 1)) AS corrections (second, size) \gset
SELECT is((TABLE sizes), '0 2 ci, 40 4 ci, 70 1 ci', 'describe_sandbox() corrects the past, and itself');
SELECT is(vcpus, 16::float8, 'and leaves a later change alone') FROM crabtel.sandboxes WHERE id = 'box';
SELECT is(count(*), 3::bigint, 'it is audited') FROM crabtel.audit_log WHERE action = 'sandbox.describe' AND target_id = 'box';
DELETE FROM crabtel.sandboxes WHERE id = 'box';
SELECT is((TABLE sizes), '0 2 ci, 40 4 ci, 70 1 ci', 'deleting a sandbox keeps its usage');
SELECT throws_like('SELECT crabtel.describe_sandbox(''a'', ''box''' || arguments || ')', '%' || problem || '%', problem)
FROM (VALUES
	('', 'give vcpus'), (', vcpus => ''NaN''', 'from 0 to'), (', labels => ''[]''', 'JSON object'), (', ''infinity'', 1', 'in the future')
) AS refused (arguments, problem);

-- Lists and leases
CREATE FUNCTION minutes(workspace text, sandbox text) RETURNS int LANGUAGE sql
RETURN (SELECT sum(sandbox_hours * 60) FROM crabtel.usage_report(workspace, '-infinity', 'infinity', 'sandbox') WHERE key = sandbox);

SELECT count(*) FROM crabtel.ingest('pandastack', format(
	'[{"id": "quiet", "status": "running", "cpu": 2, "created_at": %s}]', to_json(now() - interval '5 hours')
), 'b', 'list') \gset
SELECT is(minutes('b', 'quiet'), 300, 'a quiet sandbox that is listed is billed from its creation');
SELECT count(*) FROM crabtel.ingest('pandastack', '[]', 'b', 'list') \gset
SELECT is(kind || ' ' || witness, 'deleted list', 'until the list lacks it')
FROM crabtel.sandbox_changes WHERE sandbox_id = 'quiet' ORDER BY ts DESC LIMIT 1;

CREATE PROCEDURE list_at(second numeric, status text) LANGUAGE sql AS $$
	SELECT crabtel_private.mirror_sandbox(
		('a', 'list', 'source', at_second(second)),
		jsonb_populate_record(NULL::crabtel.sandboxes, jsonb_build_object('id', 'polled', 'status', status)), false
	)
$$;
SELECT format('CALL list_at(%s, ''running'')', second) FROM generate_series(0, 3000, 100) AS second \gexec
SELECT is(billed('polled'), '0-3000?', 'a list that falls silent does not bill for ever');
CALL list_at(90000, 'deleted');
SELECT is(billed('polled'), '0-3000?', 'nor when it comes back without the sandbox');
SELECT cmp_ok(count(*), '<', 6::bigint, 'its repeats take no room') FROM crabtel.sandbox_changes WHERE sandbox_id = 'polled';

INSERT INTO crabtel.leases (id, workspace_id, provider, created_at)
VALUES ('rented', 'b', NULL, now() - interval '3 hours'), ('host', 'b', 'runner', now() - interval '3 hours');
SELECT is(minutes('b', 'rented'), 180, 'a lease is billed while it is active');
UPDATE crabtel.leases SET state = 'released', ended_at = now() - interval '1 hour' WHERE id = 'rented';
SELECT is(minutes('b', 'rented'), 120, 'up to its end');
SELECT is(minutes('b', 'host'), NULL, 'but not the one that a run has made');

-- A long ledger is kept in parts.
INSERT INTO crabtel.sandboxes (workspace_id, id, vcpus) VALUES ('c', 'busy', 2);
SELECT format($$
	INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type)
	SELECT at_second(step * 20), 'c', 'busy', CASE
		WHEN step = 0 THEN 'running' WHEN step = 1799 THEN 'deleted' WHEN step %% 2 = 1 THEN 'paused' ELSE 'resumed'
	END
	FROM generate_series(0, 1799) AS step WHERE step %% 7 = %s
$$, part) FROM generate_series(0, 6) AS part \gexec
SELECT cmp_ok(count(*), '>', 2::bigint, 'a long ledger has parts') FROM crabtel_private.sandbox_ledgers WHERE sandbox_id = 'busy';
SELECT is(vcpu_hours, 10::float8, 'which are read as one') FROM crabtel.usage_report('c', at_second(0), now());
UPDATE crabtel_private.sandbox_ledgers SET changes = set_byte(changes, 5, get_byte(changes, 5) # 1) WHERE sandbox_id = 'busy' AND part = 1;
SELECT throws_like($$SELECT crabtel.usage_report('c', '-infinity')$$, '%ledger of sandbox "busy"%checksum%', 'damage is an error');

SELECT * FROM finish();
ROLLBACK;
