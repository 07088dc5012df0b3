-- What a person sees of leases.  One transaction keeps now(), and so every age, still.
BEGIN;

INSERT INTO crabtel.leases (id, slug) VALUES
	('cbx_000000000001', 'blue-crab'),
	('cbx_000000000002', 'swapping'),
	('cbx_000000000003', 'gone-quiet'),
	('cbx_000000000004', 'brand-new'),
	('cbx_000000000005', 'runner-eu-west-1-large-00042'),
	('cbx_000000000006', 'in-a-container');
INSERT INTO crabtel.leases (id, state) VALUES ('returned', 'released');

SELECT crabtel.record_sample('blue-crab', jsonb_build_object(
	'capturedAt', now() - interval '2 s', 'load1', 0.42,
	'memoryUsedBytes', 5368709120, 'memoryTotalBytes', 17179869184,
	'diskUsedBytes', 21474836480, 'diskTotalBytes', 107374182400, 'uptimeSeconds', 38400));

INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1, memory_percent, disk_percent)
SELECT 'cbx_000000000002', now() - (13 - step) * interval '15 s', step + 3, step * 7, 85
FROM generate_series(0, 13) AS step;

INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1) VALUES
	('cbx_000000000003', now() - interval '12 min', 0.5),
	('cbx_000000000003', now() - interval '11 min', 0.25);

INSERT INTO crabtel.lease_samples (lease_id, captured_at, source, memory_used_bytes, memory_total_bytes)
VALUES ('cbx_000000000006', now(), 'ssh-linux-cgroup', 134217728, 536870912);

SELECT * FROM crabtel.fleet;

SELECT slug, crabtel.status_line(slug), crabtel.pills(slug)
FROM crabtel.leases
WHERE slug IS NOT NULL
ORDER BY id;

-- The thresholds are the session's to choose.
SET LOCAL crabtel.pill_percent = 30;
SET LOCAL crabtel.pill_load = 0.4;
SET LOCAL crabtel.stale_after = '1s';
SELECT crabtel.pills('blue-crab');

ROLLBACK;

-- Mistakes name their cause.
\set SHOW_CONTEXT never
SELECT crabtel.status_line('nobody');
SELECT crabtel.record_sample('nobody', '{"load1": 1}');
INSERT INTO crabtel.leases (id, host) VALUES ('box', 'root@box.example:22');
INSERT INTO crabtel.leases (id, state) VALUES ('box', 'running');
INSERT INTO crabtel.leases (id, ssh_key_path) VALUES ('box', '~/.ssh/id_ed25519');
INSERT INTO crabtel.leases (id, ssh_host_key) VALUES ('box', 'SHA256:abcdef');
