-- Which lease a name stands for, as leases come and go.  test/t/ssh/ssh_references.pl shows that the workers go by it.
\ir setup.psql

-- A source, a process and a lease in workspace a, which all use the name.
CREATE PROCEDURE refer_to(lease text) LANGUAGE sql AS $$
	INSERT INTO crabtel.sources (name, kind, location, workspace_id, via_lease) VALUES ('to ' || lease, 'forkd_audit', '/log', 'a', lease);
	INSERT INTO crabtel.sandboxes (id, workspace_id, pid, via_lease) VALUES ('on ' || lease, 'a', 1, lease);
	INSERT INTO crabtel.leases (id, workspace_id, host, ssh_jump_lease) VALUES ('behind ' || lease, 'a', 'box.invalid', lease);
$$;
CREATE FUNCTION reached(lease text) RETURNS text LANGUAGE sql AS $$
	SELECT string_agg(DISTINCT coalesce(id, 'none'), ' and ')
	FROM (
		SELECT via_lease_id FROM crabtel_private.enabled_sources WHERE via_lease = lease
		UNION ALL SELECT via_lease_id FROM crabtel_private.named_processes WHERE via_lease = lease
		UNION ALL SELECT jump_lease_id FROM crabtel_private.lease_hosts WHERE ssh_jump_lease = lease
	) AS routes (id)
$$;
CREATE PROCEDURE add_lease(id text, slug text, workspace text, host text DEFAULT 'box.invalid') LANGUAGE sql AS $$
	INSERT INTO crabtel.leases (id, slug, workspace_id, host) VALUES (id, slug, workspace, host);
$$;
CREATE PROCEDURE release(lease text) LANGUAGE sql AS $$ UPDATE crabtel.leases SET state = 'released' WHERE id = lease $$;

CALL add_lease('web-1', 'web', 'a');
CALL add_lease('their-web', 'web', 'b');
CALL refer_to('web');
SELECT is(reached('web'), 'web-1', 'a slug is first that of the own workspace');
CALL release('web-1');
SELECT is(reached('web'), 'none', 'and does not pass to another when the lease ends');
CALL add_lease('web', NULL, 'b');
SELECT is(reached('web'), 'none', 'nor to an id there');
UPDATE crabtel.sources SET via_lease = via_lease, workspace_id = workspace_id;
SELECT is(reached('web'), 'none', 'even if the same name is set again');
CALL add_lease('web-2', 'web', 'a');
SELECT is(reached('web'), 'web-2', 'but to the next lease of the own workspace');

CALL add_lease('bastion', NULL, 'infra');
CALL refer_to('bastion');
CALL add_lease('squatter', 'bastion', 'a');
SELECT is(reached('bastion'), 'bastion', 'an id may be another workspace''s');
DELETE FROM crabtel.leases WHERE id = 'bastion';
SELECT is(reached('bastion'), 'none', 'it does not pass to a slug');
CALL add_lease('bastion', NULL, 'b');
SELECT is(reached('bastion'), 'none', 'nor to a third workspace that uses it again');
UPDATE crabtel.leases SET workspace_id = 'infra' WHERE id = 'bastion';
SELECT is(reached('bastion'), 'bastion', 'but holds for the same id in the same workspace');

CALL add_lease('gate-1', 'gate', 'infra');
CALL refer_to('gate');
SELECT is(reached('gate'), 'gate-1', 'a slug that just one other workspace has stands for that lease');
CALL release('gate-1');
CALL add_lease('gate-2', 'gate', 'infra');
SELECT is(reached('gate'), 'none', 'and for no later one');
UPDATE crabtel.sources SET bound_lease_id = NULL, bound_workspace_id = NULL WHERE via_lease = 'gate';
SELECT is(reached('gate'), 'gate-2 and none', 'until an admin has it looked up again');
SELECT alike(detail, 'bound_lease_id=gate-2', 'which is audited') FROM crabtel.audit_log ORDER BY stored_at DESC LIMIT 1;

CALL add_lease('twin-1', 'twin', 'b');
CALL add_lease('twin-2', 'twin', 'c');
CALL refer_to('twin');
SELECT is(reached('twin'), 'none', 'a slug of several other workspaces stands for none');

CALL add_lease('later', NULL, 'b', NULL);
CALL refer_to('later');
UPDATE crabtel.leases SET host = 'box.invalid' WHERE id = 'later';
SELECT is(reached('later'), 'none', 'a writer cannot lay claim to a name with a lease that has no host');
CALL add_lease('later-1', 'later', 'a');
SELECT is(reached('later'), 'later-1', 'a name may come before the lease of its own workspace');
DELETE FROM crabtel.leases WHERE id = 'later-1';
UPDATE crabtel.leases SET slug = 'later' WHERE id = 'their-web';
SELECT is(reached('later'), 'none', 'and then keeps to that workspace');

CALL add_lease('used', NULL, 'infra');
DELETE FROM crabtel.leases WHERE id = 'used';
SELECT format('CALL refer_to(%L)', name) FROM unnest('{typed,listed,slugged,used}'::text[]) AS name \gexec
CALL add_lease('typed', NULL, 'infra');
SELECT is(reached('typed'), 'typed', 'a name may also come before the id that an admin gives a lease elsewhere');
INSERT INTO crabtel.leases (id, workspace_id, host, listed_by, ssh_allowed_networks) VALUES ('listed', 'b', '10.0.0.1', 'b', '{10.0.0.0/8}');
SELECT is(reached('listed'), 'none', 'but no platform can list a lease under it');
CALL add_lease('slugged-1', 'slugged', 'b');
SELECT is(reached('slugged'), 'none', 'nor a slug take it');
CALL add_lease('used', NULL, 'b');
SELECT is(reached('used'), 'none', 'nor an id that a deleted lease had in another workspace');

SET ROLE test_writer;
SELECT throws_ok(format('UPDATE crabtel.%s', change), '42501', NULL, 'a writer cannot set ' || change)
FROM unnest(ARRAY[
	$$leases SET bound_lease_id = 'their-web', bound_workspace_id = 'b' WHERE id = 'behind web'$$,
	$$sandboxes SET bound_lease_id = 'their-web', bound_workspace_id = 'b' WHERE id = 'on web'$$,
	$$leases SET bound_workspace_id = NULL WHERE id = 'behind web'$$,
	$$sandboxes SET bound_workspace_id = NULL WHERE id = 'on web'$$
]) AS change;
RESET ROLE;

UPDATE crabtel.sources SET via_lease = NULL;
SELECT is_empty('SELECT FROM crabtel.sources WHERE num_nonnulls(bound_lease_id, bound_workspace_id) > 0', 'a binding goes with its name');

-- A dump of 1.0 has no bindings, and may bring the leases last, one by one.
SET row_security = off;
SET check_function_bodies = off;
INSERT INTO crabtel.sources (name, kind, location, workspace_id, via_lease, bound_workspace_id)
VALUES ('bound', 'forkd_audit', '/log', 'a', 'web', 'a');
SELECT is(reached('web'), 'web-2', 'a restore keeps a binding');
CALL refer_to('old id');
CALL refer_to('old slug');
UPDATE crabtel.leases SET updated_at = '2026-01-01Z' WHERE id = 'behind old id';
CALL add_lease('old id', NULL, 'infra');
CALL add_lease('old-theirs', 'old slug', 'b');
CALL add_lease('old-ours', 'old slug', 'a');
SELECT is(reached('old id') || ', ' || reached('old slug'), 'old id, old-ours', 'and makes those that are missing, in any order');
SELECT is(updated_at, '2026-01-01Z', 'with no other change') FROM crabtel.leases WHERE id = 'behind old id';

SELECT * FROM finish();
ROLLBACK;
