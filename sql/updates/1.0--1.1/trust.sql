-- Guards that no setting turns off, and references that are bound to their leases.

--@ run CREATE OR REPLACE TRIGGER audit AFTER

--@ run ALTER VIEW %s SET (security_invoker = true)
--@ run AS RESTRICTIVE FOR %s TO pg_write_all_data
--@ run ENABLE REPLICA TRIGGER keep_row_triggers
--@ run ALTER ROUTINE %s SET %I = %L

--@ after CREATE PROCEDURE crabtel_private.make_log
DO $$
DECLARE
	log name;
BEGIN
	FOR log IN
		SELECT relname
		FROM pg_trigger
		JOIN pg_class ON pg_class.oid = tgrelid
		WHERE tgname = 'append_only' AND relnamespace = 'crabtel_private'::regnamespace
	LOOP
		CALL crabtel_private.make_append_only(log);
	END LOOP;
END
$$;

--@ instead CREATE TABLE crabtel.leases
ALTER TABLE crabtel.leases ADD bound_lease_id text, ADD bound_workspace_id text;

--@ instead CREATE TABLE crabtel.sandboxes
ALTER TABLE crabtel.sandboxes ADD bound_lease_id text, ADD bound_workspace_id text, ADD listed_at timestamptz;

--@ instead CREATE TABLE crabtel.sources
ALTER TABLE crabtel.sources ADD bound_lease_id text, ADD bound_workspace_id text;

--@ before CREATE VIEW crabtel_private.lease_hosts
DROP VIEW crabtel_private.lease_hosts;

--@ before CREATE VIEW crabtel_private.enabled_sources
DROP VIEW IF EXISTS crabtel_private.enabled_sources;

--@ after CREATE FUNCTION crabtel_private.bind_old_references
SELECT crabtel_private.bind_old_references(ARRAY(
	SELECT ssh_jump_lease FROM crabtel.leases
	UNION SELECT via_lease FROM crabtel.sandboxes
	UNION SELECT via_lease FROM crabtel.sources
));
DROP FUNCTION crabtel_private.reachable_lease;

--@ before CREATE FUNCTION crabtel_private.summed_rate
DROP FUNCTION crabtel_private.readings, crabtel_private.summed_rate, crabtel_private.lease_readings;

--@ run CREATE FUNCTION sandboxes_page
