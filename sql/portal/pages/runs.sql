-- The pages of runs, and what they share with those of leases.

-- Crabbox's three figures, from a sample in its JSON.
CREATE FUNCTION share_of(sample jsonb, part text) RETURNS double precision
LANGUAGE sql IMMUTABLE
RETURN percent(
	(sample -> (part || 'Percent'))::float8, (sample -> (part || 'UsedBytes'))::bigint,
	(sample -> (part || 'TotalBytes'))::bigint
);

CREATE FUNCTION share_tile(label text, sample jsonb, part text) RETURNS html
LANGUAGE sql STABLE
RETURN tile(label, figure(round(share_of(sample, part)), '%'), concat_ws(
	' of ', crabtel.format_bytes((sample -> (part || 'UsedBytes'))::float8),
	crabtel.format_bytes((sample -> (part || 'TotalBytes'))::float8)
));

CREATE FUNCTION used_since(earlier jsonb, sample jsonb, part text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN format_delta((sample -> (part || 'UsedBytes'))::bigint - (earlier -> (part || 'UsedBytes'))::bigint);

CREATE FUNCTION load_tile(sample jsonb) RETURNS html
LANGUAGE sql STABLE
RETURN tile(
	'Load', round((sample -> 'load1')::numeric, 2)::text,
	'5m ' || round((sample -> 'load5')::numeric, 2)::text || ', 15m ' || round((sample -> 'load15')::numeric, 2)::text
);

-- The rows of a run's ring have the same shape.
CREATE FUNCTION ring_charts(ring crabtel.lease_samples[]) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT grid(
		chart_card('Load', chart(times, '', '1 min', load1, '5 min', load5, top => 1), 'waiting for samples'),
		chart_card('Memory', chart(times, '%', 'memory', memory, top => 100), 'waiting for samples'),
		chart_card('Disk', chart(times, '%', 'disk', disk, top => 100), 'waiting for samples'),
		only_if(
			cardinality(array_remove(cpu, NULL)) > 1,
			chart_card('CPU, where 100% is one core', chart(times, '%', 'used', cpu, 'stolen', steal, top => 100))
		)
	)
	FROM (
		SELECT
			array_agg(captured_at) AS times, array_agg(load1) AS load1, array_agg(load5) AS load5,
			array_agg(percent(memory_percent, memory_used_bytes, memory_total_bytes)) AS memory,
			array_agg(percent(disk_percent, disk_used_bytes, disk_total_bytes)) AS disk,
			array_agg(cpu_pct) AS cpu, array_agg(cpu_steal_pct) AS steal
		FROM unnest(ring)
	) AS series
);

CREATE FUNCTION run_name(run crabtel.runs) RETURNS text
LANGUAGE sql STABLE
RETURN left(coalesce(run.label, nullif(array_to_string(run.command, ' '), ''), run.id), 120);

CREATE FUNCTION run_row(run crabtel.runs, lease html) RETURNS html
LANGUAGE sql STABLE
RETURN html('
	<tr><td class="name"><a href="/portal/runs/{/}">{}</a><small>{}</small></td><td><span class="pill {}">{}</span></td>
	<td class="n wide">{}</td><td class="n">{}</td><td class="n wide">{}</td><td class="n wide">{}</td></tr>',
	run.id, run_name(run), lease, tone(run_outcome(run)), run_outcome(run), ago(run.started_at),
	crabtel.format_duration(coalesce(run.ended_at, now()) - run.started_at),
	figure(peak_memory(run), 'B'), coalesce(format_delta(memory_delta(run)), '-')
);

CREATE FUNCTION run_headings() RETURNS text[]
LANGUAGE sql IMMUTABLE
RETURN '{Run,State,~Started>,Took>,~Peak memory>,~Memory delta>}'::text[];

CREATE FUNCTION no_runs() RETURNS html
LANGUAGE sql STABLE
RETURN empty_state('No runs yet', 'Put crabtel in front of a command to see what it uses.', 'crabtel run -- make test');

CREATE FUNCTION lease_link(lease_id text) RETURNS html
LANGUAGE sql STABLE
RETURN coalesce(
	(SELECT html('<a href="/portal/leases/{/}">{}</a>', id, coalesce(slug, id)) FROM crabtel.leases WHERE id = lease_id),
	html('{}', lease_id)
);

CREATE FUNCTION runs_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN frame(request, 'Runs', 'Runs', NULL, search_form(request, 'Command, label or lease'), html('{}{}', dearest_commands(request), paged_listing(
	request, run_headings(),
	ARRAY(
		SELECT run_row(run, lease_link((run).lease_id))
		FROM (
			SELECT run
			FROM crabtel.runs AS run
			WHERE matches_search(request, concat_ws(' ', id, lease_id, label, array_to_string(command, ' '), label_list(labels)))
				AND coalesce(workspace_id = request.named_workspace, true)
			ORDER BY started_at DESC, id
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		) AS page
	),
	unless_filtered(request, no_runs())
)));

CREATE FUNCTION box_during_run(run crabtel.runs, sample jsonb, ring crabtel.lease_samples[]) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'{}{}',
	tiles(
		tile('Duration', crabtel.format_duration(coalesce(run.ended_at, now()) - run.started_at), 'started ' || ago(run.started_at)),
		load_tile(sample), share_tile('Memory', sample, 'memory'), share_tile('Disk', sample, 'disk'),
		tile(
			'Memory delta', used_since(run.start_snapshot, sample, 'memory'),
			'peak ' || crabtel.format_bytes(run.peak_memory_used_bytes)
		),
		tile('Disk delta', used_since(run.start_snapshot, sample, 'disk')),
		tile('Samples', cardinality(ring)::text)
	),
	ring_charts(ring)
);

CREATE FUNCTION run_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT frame(request, 'Runs', run_name(run), pill_row(
		ARRAY[run_outcome(run), CASE WHEN oom_kills > 0 THEN 'OOM kill' END] || (pills(sample))[2:]
	), NULL, html(
		'{}{}{}{}',
		measured_figures(run), only_if(method IS NOT NULL AND sample IS NOT NULL, html('<h2 class="part">{}</h2>', 'The whole box'::text)),
		only_if(method IS NULL OR sample IS NOT NULL, box_during_run(run, sample, ring)),
		card('Details', html(
			'{}{}',
			only_if(lease_id IS NOT NULL, html('<p>On {}</p>', lease_link(lease_id))),
			facts(
				'Id', run.id, 'Command', left(array_to_string(command, ' '), 4000), 'Workspace', workspace_id,
				'Started', moment(started_at) || ' UTC', 'Ended', nullif(moment(ended_at), '-') || ' UTC',
				'Labels', label_list(labels), 'Method', method, 'Signal', signal::text,
				'Exit code', exit_code::text, 'History line', history_line(sample, format_delta(memory_delta(run)))
			)
		))
	))
	FROM crabtel.runs AS run
	LEFT JOIN crabtel.run_profiles AS profile ON profile.run_id = run.id
	CROSS JOIN current_sample(run) AS sample
	CROSS JOIN LATERAL (
		SELECT ARRAY(
			SELECT ROW(taken.*)::crabtel.lease_samples
			FROM crabtel.run_samples AS taken
			WHERE taken.run_id = run.id
			ORDER BY captured_at
		)
		OFFSET 0
	) AS samples (ring)
	WHERE run.id = request.id
);
