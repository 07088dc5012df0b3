-- The pages of the fleet, and of one lease.

CREATE FUNCTION health_pills(pills text[], error_code text, state text) RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN array_remove(nullif(state, 'active') || pills || error_pill(error_code), NULL);

CREATE FUNCTION share_column(share double precision, total bigint, times timestamptz[], series double precision[])
RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<td class="n"><div class="trend"><div>{}<small class="wide">{}</small></div>{}</div></td>',
	figure(round(share), '%'), 'of ' || crabtel.format_bytes(total), spark(times, series, 100)
);

CREATE FUNCTION lease_rows(leases crabtel.lease_status[]) RETURNS html[]
LANGUAGE sql STABLE
RETURN ARRAY(
	SELECT html('
		<tr><td class="name"><a href="/portal/leases/{/}">{}</a><small>{}</small></td><td>{}</td>
		<td class="n"><div class="trend"><div>{}<small class="wide">{}</small></div>{}</div></td>{}{}
		<td class="n wide">{}</td></tr>',
		id, coalesce(slug, id), concat_ws(', ', nullif(workspace_id, 'default'), provider, host),
		ARRAY(SELECT pill(label) FROM unnest(health_pills(pills(sample_json(lease)), last_error_code, state)) AS label),
		coalesce(round(load1::numeric, 2)::text, '-'), cpu_count::text || ' CPUs', spark(times, loads, 1),
		share_column(percent(memory_percent, memory_used_bytes, memory_total_bytes), memory_total_bytes, times, memory),
		share_column(percent(disk_percent, disk_used_bytes, disk_total_bytes), disk_total_bytes, times, disk),
		CASE WHEN length = 1 THEN 'waiting for samples' ELSE ago(captured_at) END
	)
	FROM unnest(leases) AS lease
	CROSS JOIN LATERAL (
		SELECT
			count(*) AS length, array_agg(captured_at) AS times, array_agg(load1) AS loads,
			array_agg(percent(memory_percent, memory_used_bytes, memory_total_bytes)) AS memory,
			array_agg(percent(disk_percent, disk_used_bytes, disk_total_bytes)) AS disk
		FROM (SELECT * FROM crabtel.lease_samples WHERE lease_id = lease.id ORDER BY captured_at) AS sample
	) AS ring
);

-- Worst first: failing, stale, over a threshold, and without a signal.
CREATE FUNCTION fleet_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH leases AS (
		SELECT lease, pills, last_error IS NOT NULL AS is_failing, coalesce(slug, id) AS name
		FROM crabtel.lease_status AS lease, pills(sample_json(lease)) AS pills
		WHERE (state IN ('provisioning', 'active')) <> coalesce(request.query ->> 'show' <> 'current', false)
			AND coalesce(workspace_id = request.named_workspace, true)
			AND matches_search(request, concat_ws(' ', id, slug, host, provider, workspace_id))
	)
	SELECT frame(
		request, 'Fleet', 'Fleet', NULL,
		html(
			'{}{}', choices(request, 'show', '{current,ended}', coalesce(request.query ->> 'show', 'current')),
			search_form(request, 'Name, host or provider')
		),
		html(
			'{}{}',
			only_if(count(*) > 0, tiles(
				tile('Leases', figure(count(*))),
				tile('Live', figure(count(*) FILTER (WHERE pills[1] = 'live'))),
				tile('Failing', figure(count(*) FILTER (WHERE is_failing)), 'cannot be sampled'),
				tile('Quiet', figure(count(*) FILTER (WHERE pills[1] <> 'live')), 'stale, or no signal'),
				tile('Under pressure', figure(count(*) FILTER (WHERE cardinality(pills) > 1)), 'load, memory or disk')
			)),
			paged_listing(
				request, '{Lease,Health,Load>,Memory>,Disk>,~Sampled>}',
				lease_rows(ARRAY(
					SELECT lease
					FROM leases
					ORDER BY NOT is_failing, pills[1] NOT LIKE 'stale%', cardinality(pills) DESC, pills[1] = 'live', name, (lease).id
					OFFSET rows_skipped(request) LIMIT page_size() + 1
				)),
				unless_filtered(request, empty_state(
					'No leases yet', 'An admin adds a box, and crabtel samples it over SSH. Nothing is installed there.',
					E'INSERT INTO crabtel.leases (id, host, ssh_user, ssh_key_path)\n'
					'VALUES (''runner-1'', ''runner-1.example.com'', ''ci'', ''/etc/crabtel/keys/ci'');'
				))
			)
		)
	)
	FROM leases
);

CREATE FUNCTION lease_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT frame(
		request, 'Fleet', coalesce(slug, id), pill_row(health_pills(pills(sample), error.code, state)),
		html('<a class="button" href="/sandboxes/{/}?workspace={/}">History</a>', id, workspace_id),
		html(
			'{}{}{}{}{}',
			notice(error.message || ' (since ' || moment(error.since) || ' UTC)'),
			tiles(
				tile('CPUs', sample ->> 'cpuCount'), load_tile(sample),
				share_tile(
					CASE sample ->> 'source' WHEN 'ssh-linux-cgroup' THEN 'Memory of the container' ELSE 'Memory' END,
					sample, 'memory'
				),
				share_tile('Disk', sample, 'disk'),
				tile('Uptime', crabtel.format_duration(least((sample -> 'uptimeSeconds')::float8, 1e12) * interval '1 s')),
				tile('Sample age', crabtel.format_duration(now() - (ring[cardinality(ring)]).captured_at))
			),
			ring_charts(ring),
			card('Runs', listing(
				run_headings(),
				ARRAY(
					SELECT run_row(run, NULL)
					FROM (SELECT run FROM crabtel.runs AS run WHERE lease_id = lease.id ORDER BY started_at DESC, id LIMIT 10) AS newest
				),
				no_runs()
			)),
			card('Details', facts(
				'Id', id, 'Workspace', workspace_id, 'Provider', provider, 'Target', target,
				'SSH', coalesce(ssh_user || '@', '') || host || ':' || ssh_port::text, 'Labels', label_list(labels),
				'Created', moment(created_at) || ' UTC', 'Expires', nullif(moment(expires_at), '-') || ' UTC',
				'Status line', status_line(sample)
			))
		)
	)
	FROM crabtel.leases AS lease
	CROSS JOIN LATERAL (
		SELECT ARRAY(SELECT taken FROM crabtel.lease_samples AS taken WHERE lease_id = lease.id ORDER BY captured_at)
		OFFSET 0
	) AS samples (ring)
	CROSS JOIN sample_json(ring[cardinality(ring)]) AS sample
	LEFT JOIN lease_errors AS error ON error.lease_id = id AND state = 'active' AND host IS NOT NULL
	WHERE id = (SELECT crabtel.lease_id(request.id))
);
