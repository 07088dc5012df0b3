-- What a person sees of Mitos's sandboxes.
BEGIN;

SELECT ingested.*
FROM (
	SELECT json_agg(json_build_object(
		'metadata', json_build_object('name', name, 'namespace', 'team', 'creationTimestamp', now() - age::interval),
		'spec', spec::json, 'status', status::json
	))::text
	FROM (VALUES
		('agent', '3 days 23:00', '{"source": {"poolRef": {"name": "python"}}}',
			'{"phase": "Ready", "node": "node-1", "endpoint": "10.0.0.7:9091", "sandboxID": "sb-1"}'),
		('try', '23:59:59', '{"source": {"fromSandbox": {"name": "agent"}}, "replicas": 3}', '{"phase": "Ready", "readyReplicas": 2}'),
		('retry', '00:59:59', '{"source": {"fromSandbox": {"name": "try"}}}', '{"phase": "Restoring"}'),
		('orphan', '59 s', '{"source": {"fromSandbox": {"name": "gone"}}}', '{}'),
		('undated', NULL, '{}', '{}')
	) AS object (name, age, spec, status)
) AS list (body), crabtel.ingest('mitos', body) AS ingested;
SELECT * FROM crabtel.ingest('forkd_metering',
	'{"Sandboxes": [{"ID": "sb-1", "MemoryUnique": 10485760, "MemoryShared": 268435456, "DiskUnique": 512}]}');

TABLE crabtel.ls;
TABLE crabtel.ps;
TABLE crabtel.top;
TABLE crabtel.tree;

ROLLBACK;
