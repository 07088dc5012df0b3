-- Kind mitos: Sandbox objects, and the listings of kubectl mitos.

CREATE TABLE crabtel_private.mitos_sandboxes (
	workspace_id text,
	source text,
	namespace text,
	name text,
	pool text,
	phase text,
	node text,
	endpoint text,
	sandbox_id text,
	forked_from text,
	replicas integer NOT NULL,
	ready_replicas integer NOT NULL,
	mitos_workspace text,
	created_at timestamptz,
	is_polled boolean NOT NULL,
	children jsonb,
	PRIMARY KEY (workspace_id, source, namespace, name)
);
CREATE INDEX mitos_forks ON crabtel_private.mitos_sandboxes (forked_from) WHERE forked_from IS NOT NULL;

CALL crabtel_private.restrict_rows('crabtel_private.mitos_sandboxes');
SELECT pg_extension_config_dump('crabtel_private.mitos_sandboxes', '');

CREATE VIEW crabtel.mitos_sandboxes WITH (security_invoker) AS
SELECT
	namespace, name, pool, phase, node, endpoint, sandbox_id, forked_from, replicas, ready_replicas, mitos_workspace,
	created_at, source, workspace_id
FROM crabtel_private.mitos_sandboxes;
COMMENT ON VIEW crabtel.mitos_sandboxes IS 'Mitos''s Sandbox objects, as ls, ps, top and tree show them';

-- An object, and each of its children.  A child with a "vmId" runs in the pod of the fork's source, and has that one's
-- "sandboxID".  It gets the id under which the pod meters it.  Children end with their fork.
CREATE FUNCTION crabtel_private.machines_of(object crabtel_private.mitos_sandboxes)
RETURNS TABLE (name text, sandbox_id text, phase text, node text, endpoint text, shares_pod boolean)
LANGUAGE plpgsql IMMUTABLE ROWS 2 SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RETURN QUERY
	SELECT object.name, object.sandbox_id, object.phase, object.node, object.endpoint, false
	UNION ALL
	SELECT
		child ->> 'name', (child ->> 'sandboxID') || coalesce('-' || vm, ''),
		CASE WHEN object.phase IN ('Terminating', 'Terminated') THEN object.phase ELSE child ->> 'phase' END,
		child ->> 'node', child ->> 'endpoint', vm IS NOT NULL
	FROM jsonb_array_elements(object.children) AS child, nullif(child ->> 'vmId', 'default') AS vm;
END
$$;

CREATE VIEW crabtel_private.mitos_machines WITH (security_invoker) AS
SELECT object.workspace_id, object.source, object.namespace, object.forked_from, object.is_polled, machine.*
FROM crabtel_private.mitos_sandboxes AS object, crabtel_private.machines_of(object) AS machine;

CREATE FUNCTION crabtel_private.store_mitos_sandbox(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	object CONSTANT crabtel_private.mitos_sandboxes := ROW(
		origin.workspace_id, origin.source, coalesce(item #>> '{metadata,namespace}', 'default'), item #>> '{metadata,name}',
		item #>> '{spec,source,poolRef,name}', item #>> '{status,phase}', item #>> '{status,node}',
		item #>> '{status,endpoint}', item #>> '{status,sandboxID}', item #>> '{spec,source,fromSandbox,name}',
		coalesce(nullif((item #> '{spec,replicas}')::integer, 0), 1), coalesce((item #> '{status,readyReplicas}')::integer, 0),
		item #>> '{spec,workspaceRef,name}', crabtel_private.listed_time(item -> 'metadata', 'creationTimestamp'),
		origin.sender = 'source', item #> '{status,children}'
	);
	machine record;
	listed crabtel.sandboxes;
BEGIN
	IF item ->> 'kind' <> 'Sandbox' THEN
		RETURN '"kind" is not Sandbox';
	ELSIF object.name IS NULL THEN
		RETURN '"metadata.name" is missing';
	END IF;

	INSERT INTO crabtel_private.mitos_sandboxes
	SELECT object.*
	WHERE object IS DISTINCT FROM (
		SELECT known FROM crabtel_private.mitos_sandboxes AS known
		WHERE (workspace_id, source, namespace, name) = (object.workspace_id, object.source, object.namespace, object.name)
	)
	ON CONFLICT (workspace_id, source, namespace, name) DO UPDATE
	SET (
		workspace_id, source, namespace, name, pool, phase, node, endpoint, sandbox_id, forked_from, replicas,
		ready_replicas, mitos_workspace, created_at, is_polled, children
	) = ROW(excluded.*);

	FOR machine IN SELECT * FROM crabtel_private.machines_of(object) WHERE sandbox_id IS NOT NULL LOOP
		listed.id := machine.sandbox_id;
		listed.status := crabtel_private.mitos_status(machine.phase);
		listed.created_at := object.created_at;
		listed.labels := crabtel_private.listed_labels(item #> '{metadata,labels}')
			|| jsonb_strip_nulls(jsonb_build_object('namespace', object.namespace, 'claim', object.name, 'pool', object.pool));
		PERFORM crabtel_private.mirror_sandbox(origin, listed, yields => false);
	END LOOP;
	RETURN NULL;
END
$$;

-- After all items, since a fork may be listed before its source.
CREATE FUNCTION crabtel_private.link_mitos_forks(origin crabtel_private.origin) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	fork crabtel.sandboxes;
BEGIN
	FOR fork.id, fork.parent_id IN
		SELECT sandbox_id, (
			SELECT sandbox_id FROM crabtel_private.mitos_sandboxes
			WHERE (workspace_id, source, namespace, name) = (machine.workspace_id, machine.source, machine.namespace, machine.forked_from)
		)
		FROM crabtel_private.mitos_machines AS machine
		WHERE workspace_id = origin.workspace_id AND source = origin.source AND forked_from IS NOT NULL
	LOOP
		CONTINUE WHEN (fork.parent_id <> fork.id) IS NOT TRUE;
		PERFORM crabtel_private.mirror_sandbox(origin, fork, yields => true);
	END LOOP;
END
$$;

CREATE FUNCTION crabtel_private.conclude_mitos_sandboxes(origin crabtel_private.origin, identities jsonb[], coverage text)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	gone record;
BEGIN
	PERFORM crabtel_private.link_mitos_forks(origin);
	IF coverage IS NULL OR NOT crabtel_private.speaks_for_source(origin) THEN
		RETURN;
	END IF;

	FOR gone IN
		SELECT namespace, name
		FROM crabtel_private.mitos_sandboxes
		WHERE workspace_id = origin.workspace_id AND source = origin.source
		EXCEPT
		SELECT coalesce(item #>> '{metadata,namespace}', 'default'), item #>> '{metadata,name}' FROM unnest(identities) AS item
	LOOP
		DELETE FROM crabtel_private.mitos_sandboxes
		WHERE (workspace_id, source, namespace, name) = (origin.workspace_id, origin.source, gone.namespace, gone.name);
	END LOOP;

	PERFORM crabtel_private.end_sandboxes_except(origin, ARRAY(
		SELECT sandbox_id FROM crabtel_private.mitos_machines WHERE workspace_id = origin.workspace_id AND source = origin.source
	));
END
$$;

-- One truncated unit, as kubectl has it: 59s, 59m, 23h, 3d.
CREATE FUNCTION crabtel_private.kubectl_age(since timestamptz) RETURNS text
LANGUAGE sql STABLE
RETURN (
	SELECT CASE
		WHEN since IS NULL THEN '-'
		WHEN age < 60 THEN age::text || 's'
		WHEN age < 3600 THEN (age / 60)::text || 'm'
		WHEN age < 86400 THEN (age / 3600)::text || 'h'
		ELSE (age / 86400)::text || 'd'
	END
	FROM CAST(greatest(floor(extract(epoch FROM now() - since)), 0) AS bigint) AS age
);

CREATE VIEW crabtel.ls WITH (security_invoker) AS
SELECT
	name, coalesce(pool, '-') AS pool, coalesce(phase, '-') AS phase, coalesce(node, '-') AS node,
	coalesce(endpoint, '-') AS endpoint, crabtel_private.kubectl_age(created_at) AS age, namespace
FROM crabtel.mitos_sandboxes
ORDER BY namespace, name;
COMMENT ON VIEW crabtel.ls IS 'kubectl mitos ls -A';

CREATE VIEW crabtel.ps WITH (security_invoker) AS
SELECT
	name, forked_from AS source, ready_replicas::text || '/' || replicas::text AS ready,
	crabtel_private.kubectl_age(created_at) AS age, namespace
FROM crabtel.mitos_sandboxes
WHERE forked_from IS NOT NULL
ORDER BY namespace, name;
COMMENT ON VIEW crabtel.ps IS 'kubectl mitos ps -A: the forks';

CREATE VIEW crabtel.top WITH (security_invoker) AS
SELECT
	name, coalesce(node, '-') AS node, coalesce(crabtel.format_bytes(unique_bytes), '-') AS unique_mem,
	coalesce(crabtel.format_bytes(shared_bytes), '-') AS shared_mem,
	coalesce(crabtel.format_bytes(disk_unique_bytes), '-') AS unique_disk, namespace
FROM crabtel_private.mitos_machines AS machine
LEFT JOIN LATERAL (
	SELECT unique_bytes, shared_bytes, disk_unique_bytes
	FROM crabtel_private.meters AS meter
	WHERE meter.workspace_id = machine.workspace_id AND meter.sandbox_id = machine.sandbox_id
		AND ts > now() - (SELECT crabtel_private.setting('stale_after')::interval)
	ORDER BY ts DESC
	LIMIT 1
) AS latest ON true
ORDER BY namespace, name;
COMMENT ON VIEW crabtel.top IS 'kubectl mitos top -A, and the children of forks; dashes where metering is missing or stale';

-- A name can be used again, and so forks can form a ring.  One of it then stands as a root.
CREATE VIEW crabtel.tree WITH (security_invoker) AS
WITH namespaces AS (
	SELECT
		array_agg(object ORDER BY name) AS objects, array_agg(name ORDER BY name) AS names,
		array_agg(forked_from ORDER BY name) AS parents
	FROM crabtel.mitos_sandboxes AS object
	GROUP BY workspace_id, source, namespace
)
SELECT
	repeat('   ', depth - 1) || CASE WHEN depth > 0 THEN '`- ' ELSE '' END || name AS name,
	coalesce(phase, '-') AS phase, coalesce(node, '-') AS node, crabtel_private.kubectl_age(created_at) AS age, namespace,
	depth
FROM namespaces, ROWS FROM (unnest(objects), crabtel_private.tree_order(names, parents))
ORDER BY namespace, workspace_id, source, line;
COMMENT ON VIEW crabtel.tree IS 'kubectl mitos tree -A: forks under their source';

GRANT SELECT ON crabtel.mitos_sandboxes, crabtel.ls, crabtel.ps, crabtel.top, crabtel.tree TO crabtel_reader;
GRANT SELECT ON crabtel_private.mitos_machines TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel_private.kubectl_age, crabtel_private.machines_of TO crabtel_reader;
