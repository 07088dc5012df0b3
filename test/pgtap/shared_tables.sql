-- What all workspaces share cannot be locked by one of them, nor opened by PostgreSQL's blanket roles.
\ir setup.psql
\ir furniture.psql
SET client_min_messages = warning;
SET jit = off;

CREATE VIEW relations AS
SELECT oid, oid::regclass::text AS name, relkind, relrowsecurity, reloptions
FROM pg_class
WHERE relnamespace::regnamespace::text LIKE 'crabtel%' AND relkind IN ('r', 'p', 'v', 'm', 'f');

-- How many rows a member's statement reaches, or its error code.  All is undone.
CREATE FUNCTION outcome(member text, statement text) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	reached bigint;
BEGIN
	PERFORM set_config('role', member, true);
	EXECUTE statement;
	GET DIAGNOSTICS reached = ROW_COUNT;
	RAISE SQLSTATE 'UNDO0';
EXCEPTION
	WHEN SQLSTATE 'UNDO0' THEN RETURN reached;
	WHEN OTHERS THEN RETURN SQLSTATE;
END
$$;

-- Only another workspace has anything.
SELECT repeat('b', 32) AS theirs \gset
CREATE ROLE :"theirs" IN ROLE crabtel_writer;
SELECT crabtel.grant_workspace(:'theirs', :'theirs') \gset
CALL furnish(:'theirs', 'classified', 'a');
DELETE FROM crabtel.workspace_grants WHERE workspace_id = 'a';
INSERT INTO crabtel_private.cursors SELECT id, 1, 0, '/classified', 0, 0, 0, 0, 0, 0, 0, 0, 0 FROM crabtel.sources;

-- Locks
SELECT is_empty(
	$$SELECT name, mode FROM relations, unnest('{SHARE UPDATE EXCLUSIVE,SHARE,SHARE ROW EXCLUSIVE,EXCLUSIVE,ACCESS EXCLUSIVE}'::text[]) AS mode
	WHERE outcome('test_writer', format('LOCK %s IN %s MODE', name, mode)) <> '42501'$$,
	'a writer can lock no table against others');
SET ROLE test_writer;
CREATE TEMP TABLE own ();
CREATE TEMP VIEW own_view AS SELECT FROM own WHERE EXISTS (SELECT FROM crabtel.leases);
SELECT throws_like('LOCK own, own_view', 'permission denied to lock "leases"%', 'not even through a view of its own');
SELECT lives_ok('LOCK own; LOCK crabtel.leases IN ROW EXCLUSIVE MODE', 'other locks are as ever');
SELECT throws_ok('LOCK missing', '42P01', NULL, 'and so are their errors');
RESET ROLE;
SELECT is(outcome('test_admin', 'LOCK crabtel.leases'), '0', 'an admin can');

SELECT is_empty(
	$$SELECT proname FROM pg_proc
	WHERE pronamespace::regnamespace::text LIKE 'crabtel%' AND prokind <> 'a' AND pg_get_functiondef(oid) ~ 'pg_(try_)?advisory'$$,
	'crabtel takes no advisory lock, which any user could hold');

CREATE ROLE test_blanket IN ROLE crabtel_writer, pg_read_all_data, pg_write_all_data;
SELECT is_empty(
	$$SELECT name, member FROM relations, unnest('{test_writer,test_blanket}'::text[]) AS member
	WHERE relkind = 'r' AND outcome(member, format('SELECT FROM %s FOR KEY SHARE', name)) NOT IN ('0', '42501')$$,
	'no row outside a role''s workspaces can be locked');

-- pg_read_all_data and pg_write_all_data
SELECT is_empty($$SELECT name FROM relations WHERE relkind NOT IN ('v', 'f') AND NOT relrowsecurity$$, 'every table has row-level security');
SELECT is_empty($$SELECT name FROM relations WHERE relkind = 'v' AND ('security_invoker=true' = ANY (reloptions)) IS NOT TRUE$$,
	'and every view applies it');

CREATE VIEW searches AS
SELECT name, format($$SELECT FROM %s AS shown WHERE shown::text ~ 'classified|b{32}'$$, name) AS search FROM relations;
SELECT is_empty($$SELECT name FROM searches WHERE outcome('test_blanket', search) NOT IN ('0', '42501')$$,
	'pg_read_all_data finds nothing of another workspace');
SELECT is(outcome('none', search), '1', 'though it is in ' || name)
FROM searches
WHERE name IN ('crabtel_private.cursors', 'crabtel_private.lease_hosts');
SELECT is(outcome('test_blanket', 'TABLE crabtel_private.channel_secret'), '0', 'nor the secret of the channels');

SELECT is_empty($$SELECT name FROM relations WHERE relkind = 'r' AND outcome('test_blanket', 'DELETE FROM ' || name) NOT IN ('0', '42501')$$,
	'pg_write_all_data deletes nothing');
SELECT is(outcome('test_blanket', statement), '42501', 'and cannot ' || statement)
FROM unnest(ARRAY[
	$$INSERT INTO crabtel.workspace_grants VALUES ('b', 'test_blanket')$$,
	$$INSERT INTO crabtel_private.tokens (member, hash) VALUES ('test_blanket', '')$$,
	$$INSERT INTO crabtel_private.retention VALUES ('runs', '1 s')$$,
	$$INSERT INTO crabtel.span_attribute_keys (key) VALUES ('password')$$
]) AS statement;
SELECT crabtel.grant_workspace('a', 'test_blanket') \gset
SELECT is(outcome('test_blanket', $$INSERT INTO crabtel.leases (id, workspace_id) VALUES ('new', 'a')$$), '1', 'it is still a writer');
SELECT is(outcome('test_blanket', $$INSERT INTO crabtel.sources (name, kind, location, workspace_id) VALUES ('new', 'gempba', '/a', 'a')$$),
	'42501', 'and no more');

-- What cannot be prevented is named.
SELECT isnt(outcome('test_blanket', 'TABLE ' || reltoastrelid::regclass), '42501', 'TOAST tables stay open to pg_read_all_data')
FROM pg_class
WHERE oid = 'crabtel.leases'::regclass;
CREATE ROLE test_backup BYPASSRLS IN ROLE pg_read_all_data;
CREATE ROLE test_other_application BYPASSRLS;
ALTER ROLE test_admin BYPASSRLS;
SELECT bag_eq(
	$$SELECT item, substring(detail FROM 'has (.*),'), hint IS NULL FROM crabtel_private.role_checks WHERE item LIKE 'role test%'$$,
	$$VALUES ('role test_blanket', 'pg_read_all_data', false), ('role test_backup', 'BYPASSRLS and pg_read_all_data', true)$$,
	'the roles that see past workspaces are named, and one with a workspace is a fault');

SELECT * FROM finish();
ROLLBACK;
