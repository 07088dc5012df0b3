-- PandaStack's span attributes are built in.  An admin may have added some of them already.

--@ instead INSERT INTO crabtel.span_attribute_keys
INSERT INTO crabtel.span_attribute_keys
SELECT key, true
FROM unnest('{
	sandbox.template, sandbox.boot_mode, sandbox.boot_ms, sandbox.from_snapshot, sandbox.cpu, sandbox.memory_mb,
	pandastack.request_id, pandastack.workspace
}'::text[]) AS key
ON CONFLICT (key) DO UPDATE SET built_in = true;
