-- Kind forkd_vitals, and processes(): what guests say of themselves.

CREATE TABLE crabtel_private.vitals (
	workspace_id text,
	source text,
	sandbox_id text,
	ts timestamptz NOT NULL,
	steal_fraction double precision,
	mem_total_bytes bigint,
	mem_available_bytes bigint,
	mem_used_bytes bigint,
	balloon_reclaimed_bytes bigint,
	process_count bigint,
	namespace text,
	claim text,
	pool text,
	mitos_workspace text,
	is_polled boolean NOT NULL,
	PRIMARY KEY (workspace_id, source, sandbox_id)
) WITH (fillfactor = 50);

CALL crabtel_private.restrict_rows('crabtel_private.vitals');
SELECT pg_extension_config_dump('crabtel_private.vitals', '');

CREATE VIEW crabtel.vitals WITH (security_invoker) AS
SELECT
	sandbox_id, ts, steal_fraction, mem_total_bytes, mem_available_bytes, mem_used_bytes, balloon_reclaimed_bytes,
	process_count, namespace, claim, pool, mitos_workspace, source, workspace_id
FROM crabtel_private.vitals;
COMMENT ON VIEW crabtel.vitals IS 'The guests that answered their node''s latest poll; history is in metric_samples';

CREATE FUNCTION crabtel_private.store_vitals(origin crabtel_private.origin, item jsonb) RETURNS text
LANGUAGE plpgsql AS $$
DECLARE
	figures CONSTANT jsonb := item -> 'vitals';
BEGIN
	IF NOT item ?& '{sandbox_id,vitals}' OR figures = '{}' THEN
		RETURN '"sandbox_id" or "vitals" is missing';
	END IF;

	INSERT INTO crabtel_private.vitals
	VALUES (
		origin.workspace_id, origin.source, item ->> 'sandbox_id', origin.ts, (figures -> 'steal_fraction')::double precision,
		(figures -> 'mem_total_kb')::bigint * 1024, (figures -> 'mem_available_kb')::bigint * 1024,
		(figures -> 'mem_used_kb')::bigint * 1024, (figures -> 'balloon_reclaimed_kb')::bigint * 1024,
		(figures -> 'process_count')::bigint, item ->> 'namespace', item ->> 'claim', item ->> 'pool', item ->> 'workspace',
		origin.sender = 'source'
	)
	ON CONFLICT (workspace_id, source, sandbox_id) DO UPDATE
	SET (
		workspace_id, source, sandbox_id, ts, steal_fraction, mem_total_bytes, mem_available_bytes, mem_used_bytes,
		balloon_reclaimed_bytes, process_count, namespace, claim, pool, mitos_workspace, is_polled
	) = ROW(excluded.*);
	RETURN NULL;
END
$$;

-- A guest that is left out of the report did not answer, so its sandbox is not taken for gone.
CREATE FUNCTION crabtel_private.conclude_vitals(origin crabtel_private.origin, identities jsonb[], coverage text)
RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	kept CONSTANT text[] := crabtel_private.listed_ids(identities, 'sandbox_id');
	guests crabtel_private.vitals[];
BEGIN
	DELETE FROM crabtel_private.vitals
	WHERE coverage IS NOT NULL AND workspace_id = origin.workspace_id AND source = origin.source AND ts <> origin.ts
		AND sandbox_id <> ALL (kept);

	guests := ARRAY(
		SELECT guest FROM crabtel_private.vitals AS guest
		WHERE workspace_id = origin.workspace_id AND source = origin.source AND ts = origin.ts
	);
	PERFORM crabtel_private.note_sandboxes(array_agg(workspace_id), array_agg(sandbox_id), '{}', '{}') FROM unnest(guests);
	PERFORM crabtel.ingest(
		'prometheus',
		string_agg(
			format(
				E'forkd_guest_%s{%s} %s %s\n', name, crabtel_private.label('sandbox_id', sandbox_id), value,
				trunc(extract(epoch FROM ts) * 1000)
			),
			'' ORDER BY name, sandbox_id
		),
		origin.workspace_id, origin.source
	)
	FROM unnest(guests)
	CROSS JOIN LATERAL (VALUES
		('steal_ratio', steal_fraction), ('memory_total_bytes', mem_total_bytes), ('memory_used_bytes', mem_used_bytes),
		('memory_available_bytes', mem_available_bytes), ('balloon_reclaimed_bytes', balloon_reclaimed_bytes),
		('processes', process_count)
	) AS figure (name, value)
	WHERE value IS NOT NULL;
END
$$;

-- The address of each sandbox's guest.  A list that was passed to ingest() gives none, since any writer could forge it.
CREATE VIEW crabtel_private.guests AS
SELECT
	guest.*, source.options, source.via_lease,
	CASE WHEN is_polled THEN coalesce(endpoint, substring(source.location FROM '^https?://[^/?]+')) END AS address
FROM (
	SELECT workspace_id, source, coalesce(sandbox_id, name) AS sandbox_id, name, namespace, coalesce(phase, 'Pending') AS phase,
		coalesce(endpoint, '') AS endpoint, is_polled
	FROM crabtel_private.mitos_machines
	WHERE NOT shares_pod
	UNION ALL
	SELECT workspace_id, source, sandbox_id, claim, namespace, NULL, NULL, is_polled FROM crabtel_private.vitals
	UNION ALL
	SELECT workspace_id, source, sandbox_id, NULL, NULL, NULL, NULL, is_polled FROM crabtel_private.meters WHERE endpoint IS NULL
) AS guest
LEFT JOIN crabtel.sources AS source ON source.name = guest.source AND source.workspace_id = guest.workspace_id AND is_polled;

CREATE FUNCTION crabtel_private.guest_route(
	workspace text, sandbox text, given_endpoint text, given_token_path text,
	OUT url text, OUT sandbox_id text, OUT token_path text, OUT ca_path text, OUT networks cidr[]
)
LANGUAGE plpgsql STABLE AS $$
DECLARE
	guest record;
	address text;
	cause text;
BEGIN
	SELECT *, min(known.sandbox_id) OVER () <> max(known.sandbox_id) OVER () AS is_ambiguous,
		min(phase) FILTER (WHERE phase <> 'Ready') OVER () AS other_phase
	INTO guest
	FROM crabtel_private.guests AS known
	WHERE workspace_id = workspace AND sandbox IN (known.sandbox_id, name, namespace || '/' || name)
	ORDER BY options ? 'sandbox_token_path' IS NOT TRUE, phase IS NULL, name IS NULL
	LIMIT 1;
	IF NOT FOUND AND given_endpoint IS NULL THEN
		RAISE no_data_found USING
			MESSAGE = format('no mitos, forkd_vitals or forkd_metering source lists sandbox "%s"', sandbox),
			HINT = 'Give a name from crabtel.ls, or a sandbox id, and its workspace.';
	ELSIF guest.is_ambiguous THEN
		RAISE too_many_rows USING MESSAGE = format('several sandboxes are named "%s"', sandbox), HINT = 'Give namespace/name.';
	END IF;

	address := coalesce(given_endpoint, nullif(guest.address, ''));
	url := regexp_replace(rtrim(address, '/'), '^(?!https?://)', 'http://') || '/sandbox.v1.Sandbox/Processes';
	sandbox_id := coalesce(guest.sandbox_id, sandbox);
	ca_path := guest.options ->> 'ca_path';
	networks := CASE WHEN given_endpoint IS NULL AND guest.phase IS NOT NULL THEN crabtel_private.allowed_networks(guest.options) END;
	token_path := coalesce(given_token_path, crabtel_private.fill_path(
		guest.options ->> 'sandbox_token_path',
		jsonb_build_object('id', guest.sandbox_id, 'name', guest.name, 'namespace', guest.namespace)
	));

	cause := CASE
		WHEN guest.other_phase IS NOT NULL THEN format('it is %s, not Ready', guest.other_phase)
		WHEN address IS NULL THEN 'no source has found an endpoint for it'
		WHEN url !~ '^https?://[][A-Za-z0-9_.:-]+/sandbox[^/]*/Processes$' OR sandbox_id !~ '^[!-~]+$' THEN
			'its endpoint is not host:port, or its id is not ASCII'
		WHEN given_endpoint IS NULL AND guest.phase IS NULL AND guest.via_lease IS NOT NULL THEN 'its node is only reached over SSH'
		WHEN token_path IS NULL THEN 'its source has no sandbox_token_path that fits it'
	END;
	IF cause IS NOT NULL THEN
		RAISE connection_failure USING MESSAGE = format('the guest of sandbox "%s" is unreachable: %s', sandbox, cause);
	END IF;
END
$$;

CREATE FUNCTION crabtel.processes(
	sandbox text, workspace_id text DEFAULT 'default', endpoint text DEFAULT NULL, token_path text DEFAULT NULL
) RETURNS TABLE (pid integer, ppid integer, command text, state text, cpu_percent double precision, rss_bytes bigint)
LANGUAGE c ROWS 50 AS 'MODULE_PATHNAME', 'crabtel_processes';
COMMENT ON FUNCTION crabtel.processes IS 'Ask a Mitos guest for its processes: names and counters, never stored';

GRANT SELECT ON crabtel.vitals TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.processes TO crabtel_reader;
