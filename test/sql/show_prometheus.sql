-- The series of leases; those of the workers depend on the server.
BEGIN;

INSERT INTO crabtel.leases (id, workspace_id) VALUES (E'a"b\\c\nd,{e}', 'team');
INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1, memory_used_bytes, memory_total_bytes)
SELECT id, now() - interval '3 s', 0.42, 5368709120, 17179869184 FROM crabtel.leases;

\pset format unaligned
SELECT line FROM string_to_table(crabtel.prometheus(), E'\n') AS line WHERE line ~ 'crabtel_lease';

ROLLBACK;
