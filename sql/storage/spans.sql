-- Spans, and the traces that they make up.  Their columns are those of src/storage/logs/spans.c.

CREATE TABLE crabtel_private.spans (
	ts timestamptz NOT NULL,
	workspace_id text NOT NULL,
	trace_id text COLLATE "C" NOT NULL,
	span_id text COLLATE "C" NOT NULL,
	parent_span_id text COLLATE "C",
	name text NOT NULL,
	duration_ms double precision,
	service text,
	kind text,
	status text,
	sandbox_id text COLLATE "C",
	attributes jsonb NOT NULL,
	stored_at timestamptz NOT NULL,
	PRIMARY KEY (trace_id, span_id, workspace_id)
);
CREATE INDEX spans_by_sandbox ON crabtel_private.spans (sandbox_id, ts) WHERE sandbox_id IS NOT NULL;

CALL crabtel_private.make_log('spans', 'The steps of traces; one that is sent again changes nothing');
COMMENT ON COLUMN crabtel.spans.ts IS 'When it began';
COMMENT ON COLUMN crabtel.spans.sandbox_id IS 'From the attribute sandbox.id or sandbox_id';

-- A span that another transaction is inserting is deferred, since that may yet be rolled back.
CREATE FUNCTION crabtel_private.store_spans(batch crabtel_private.spans[]) RETURNS void
LANGUAGE plpgsql SET lock_timeout = '50ms' AS $$
BEGIN
	INSERT INTO crabtel_private.spans
	SELECT *
	FROM unnest(batch) AS span
	WHERE CASE
		WHEN NOT crabtel_private.is_being_written('crabtel_private.spans', trace_id, span_id, workspace_id) THEN true
		ELSE crabtel_private.defer_write(workspace_id, '', 'span', span) IS NULL
	END
	ON CONFLICT DO NOTHING;
EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
	PERFORM crabtel_private.defer_write(workspace_id, '', 'span', span) FROM unnest(batch) AS span;
END
$$;

CREATE TABLE crabtel.span_attribute_keys (
	key text PRIMARY KEY CONSTRAINT key_has_1_to_255_bytes CHECK (octet_length(key) BETWEEN 1 AND 255),
	built_in boolean NOT NULL DEFAULT false
);
COMMENT ON TABLE crabtel.span_attribute_keys IS 'The attributes that a span keeps; an admin may add more';

INSERT INTO crabtel.span_attribute_keys
SELECT key, true
FROM unnest('{
	claim.name, claim.namespace, pool, node, snapshot, snapshot.id, sandbox.id, fork_time_ms, workspace.name,
	revision.name, content.manifest.digest, captured.path.count, memory.snapshot.paired, template.id, source.url,
	manifest.digest,

	sandbox_id, template, boot_mode, boot_ms, from_snapshot, agent.id, request.id,

	sandbox.template, sandbox.boot_mode, sandbox.boot_ms, sandbox.from_snapshot, sandbox.cpu, sandbox.memory_mb,
	pandastack.request_id, pandastack.workspace,

	error.type, http.method, http.request.method, http.route, http.status_code, http.response.status_code,
	http.request.body.size, http.response.body.size, http.url, url.full, server.address, server.port,
	rpc.system, rpc.service, rpc.method, rpc.grpc.status_code, db.system
}'::text[]) AS key;

SELECT pg_extension_config_dump('crabtel.span_attribute_keys', 'WHERE NOT built_in');

-- Skip a key that exists: a dump may hold an admin's key that a later release has built in.
CREATE FUNCTION crabtel_private.skip_known_key() RETURNS trigger
LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	RETURN CASE WHEN NOT EXISTS (SELECT FROM crabtel.span_attribute_keys WHERE key = NEW.key) THEN NEW END;
END
$$;

CREATE TRIGGER skip_known BEFORE INSERT ON crabtel.span_attribute_keys
FOR EACH ROW EXECUTE FUNCTION crabtel_private.skip_known_key();

CREATE TRIGGER keep_built_in BEFORE DELETE ON crabtel.span_attribute_keys FOR EACH ROW WHEN (OLD.built_in)
EXECUTE FUNCTION crabtel_private.refuse('a built-in key cannot be removed');

CALL crabtel_private.restrict_rows('crabtel.span_attribute_keys', 'true');
GRANT INSERT (key), DELETE ON crabtel.span_attribute_keys TO crabtel_admin;

CREATE FUNCTION crabtel_private.tree_order(ids text[], parents text[])
RETURNS TABLE (line integer, depth integer, has_parent boolean)
LANGUAGE c IMMUTABLE STRICT ROWS 20 AS 'MODULE_PATHNAME', 'crabtel_tree_order';

CREATE TYPE crabtel.trace_line AS (
	span text,
	start_ms double precision,
	duration_ms double precision,
	service text,
	status text,
	note text,
	span_id text,
	parent_span_id text,
	depth integer,
	name text,
	attributes jsonb,
	sandbox_id text,
	ts timestamptz,
	workspace_id text
);

CREATE FUNCTION crabtel.trace(trace_id text) RETURNS SETOF crabtel.trace_line
LANGUAGE sql STABLE STRICT ROWS 20
BEGIN ATOMIC
	WITH found AS (
		SELECT array_agg(span) AS spans, array_agg((span).span_id) AS ids, array_agg((span).parent_span_id) AS parents,
			min((span).ts) AS began_at
		FROM (
			SELECT span FROM crabtel.spans AS span
			WHERE span.trace_id = lower(btrim(trace.trace_id))
			ORDER BY ts, duration_ms DESC NULLS LAST, span_id
		) AS by_start
	)
	SELECT
		repeat('  ', least(depth, 40)) || name, extract(epoch FROM ts - began_at) * 1000, duration_ms, service, status,
		CASE WHEN depth = 0 AND parent_span_id IS NOT NULL THEN
			CASE WHEN has_parent THEN 'parents form a ring' ELSE 'parent missing' END
		END,
		span_id, parent_span_id, depth, name, attributes, sandbox_id, ts, workspace_id
	FROM found, ROWS FROM (unnest(spans), crabtel_private.tree_order(ids, parents))
	ORDER BY line;
END;
COMMENT ON FUNCTION crabtel.trace IS 'A trace as an indented tree, with each span''s start and duration';

CREATE TYPE crabtel.slow_trace AS (
	name text, duration_ms double precision, trace_id text, ts timestamptz, sandbox_id text, status text, rank bigint
);

-- A trace counts once for a name, by its slowest span of that name.
CREATE FUNCTION crabtel_private.slowest_traces(
	workspace text, since timestamptz, until timestamptz, pattern text, per_name integer
) RETURNS SETOF crabtel.slow_trace
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN QUERY
	WITH slowest AS (
		SELECT DISTINCT ON (name COLLATE "C", trace_id) name, duration_ms, trace_id, ts, sandbox_id, status
		FROM crabtel_private.spans
		WHERE workspace_id = workspace AND ts >= since AND ts < until AND (name = pattern OR name LIKE pattern)
			AND duration_ms IS NOT NULL
		ORDER BY name COLLATE "C", trace_id, duration_ms DESC
	), ranked AS (
		SELECT *, row_number() OVER (PARTITION BY name COLLATE "C" ORDER BY duration_ms DESC, ts, trace_id) AS rank FROM slowest
	)
	SELECT * FROM ranked WHERE rank <= per_name ORDER BY name, rank;
END
$$;

CREATE FUNCTION crabtel.slowest_traces(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT now() - interval '1 hour',
	until timestamptz DEFAULT now(),
	name text DEFAULT '%',
	per_name integer DEFAULT 5
) RETURNS SETOF crabtel.slow_trace
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.slowest_traces IS 'For each span name that is LIKE "name", the traces in which it took longest';

GRANT EXECUTE ON FUNCTION crabtel.trace, crabtel.slowest_traces, crabtel_private.tree_order TO crabtel_reader;
