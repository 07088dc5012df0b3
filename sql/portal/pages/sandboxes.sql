-- The pages of sandboxes.

CREATE FUNCTION sandboxes_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN frame(
	request, 'Sandboxes', 'Sandboxes', NULL,
	html(
		'{}{}{}', workspace_picker(request),
		choices(request, 'show', '{current,deleted}', coalesce(request.query ->> 'show', 'current')),
		search_form(request, 'Id, template or label')
	),
	paged_listing(
		request, '{Sandbox,Status,Template,~vCPUs>,~Memory>,~Parent,~Created>}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}<small>{}</small></td><td>{}</td><td class="text">{}</td><td class="n wide">{}</td>
				<td class="n wide">{}</td><td class="text wide">{}</td><td class="n wide">{}</td></tr>',
				sandbox_link(workspace_id, id), label_list(labels), pill(status), coalesce(template, '-'), figure(vcpus),
				figure(memory_bytes, 'B'), sandbox_link(workspace_id, parent_id), ago(created_at)
			)
			FROM (
				SELECT *
				FROM crabtel.sandboxes
				WHERE workspace_id = request.workspace_id
					AND (status IS NOT DISTINCT FROM 'deleted') = coalesce(request.query ->> 'show' <> 'current', false)
					AND matches_search(request, concat_ws(' ', id, template, status, labels))
				ORDER BY status IS DISTINCT FROM 'running', created_at DESC, id
				OFFSET rows_skipped(request) LIMIT page_size() + 1
			) AS page
		),
		unless_filtered(request, empty_state(
			'No sandboxes in this workspace', 'One appears with its first metric or event, and every lease is one.',
			'crabtel ingest sandbox_metrics < metrics.jsonl'
		))
	)
);

CREATE FUNCTION sandbox_charts(workspace text, sandbox text, span span, fleet boolean) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT grid(
		chart_card('CPU, where 100% is one core', chart(
			array_agg(bucket), '%', 'mean', array_agg(cpu_pct), 'peak', array_agg(peak_cpu_pct), span => span
		)),
		chart_card('Memory', chart(
			array_agg(bucket), 'B', 'mean', array_agg(mem_bytes), 'peak', array_agg(peak_mem_bytes), span => span
		)),
		chart_card('Network', chart(
			array_agg(bucket), 'B/s', 'in', array_agg(net_rx_rate), 'out', array_agg(net_tx_rate), span => span
		)),
		chart_card('Disk', chart(
			array_agg(bucket), 'B/s', 'read', array_agg(disk_rd_rate), 'written', array_agg(disk_wr_rate), span => span
		))
	)
	FROM crabtel.sandbox_series(workspace, sandbox, span.since, span.until, span.step, fleet => fleet)
);

CREATE FUNCTION timeline_listing(request request, workspace text, span span) RETURNS html
LANGUAGE sql STABLE
RETURN paged_listing(
	request, '{Timeline (UTC),~Kind,What,Detail}',
	ARRAY(
		SELECT html(
			'<tr><td class="time">{}</td><td class="wide">{}</td><td class="text {}">{}</td><td class="text code">{}</td></tr>',
			moment(ts), pill(initcap(kind)), CASE WHEN what IN ('vm.died', 'recover.orphaned', 'failed') THEN 'bad' END,
			CASE
				WHEN kind = 'run' THEN html('<a href="/portal/runs/{/}">{}</a>', data ->> 'run_id', what)
				WHEN kind = 'span' THEN html('<a href="/portal/traces/{/}">{}</a>', data ->> 'trace_id', what)
				ELSE html('{}', what)
			END,
			left(detail, 300)
		)
		FROM (
			SELECT *
			FROM crabtel.timeline(workspace, request.id, span.since, span.until, memory_points => 3) WITH ORDINALITY
			ORDER BY ordinality DESC
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		) AS page
	),
	empty_state('Nothing happened in this range', 'Events, audit entries, runs and spans show here. Try a longer range.')
);

-- One that has ended is shown up to its end, where there is something to see.
CREATE FUNCTION sandbox_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT frame(
		request, 'Sandboxes', request.id, html('{}<span class="note">{}</span>', pill(status), template),
		html('{}{}', scope_picker(request), range_picker(viewed, span, '1h')),
		html(
			'{}{}{}{}', notice(pid_error), sandbox_charts(workspace, request.id, span, is_from_warehouse(request)),
			timeline_listing(request, workspace, span),
			card('Details', html(
				'{}{}',
				only_if(parent_id IS NOT NULL, html('<p>Forked from {}</p>', sandbox_link(workspace, parent_id))),
				facts(
					'Workspace', workspace, 'vCPUs', vcpus::text, 'Memory', crabtel.format_bytes(memory_bytes),
					'Agent', agent_id, 'Process', pid::text || coalesce(' on ' || via_lease, '') || ', ' || pid_state,
					'Labels', label_list(labels), 'First seen', nullif(moment(created_at), '-') || ' UTC'
				)
			))
		)
	)
	FROM charted_workspace(request) AS workspace
	LEFT JOIN crabtel.sandboxes ON workspace_id = workspace AND id = request.id
	CROSS JOIN LATERAL (
		SELECT (request.path, request.id, workspace, request.query || CASE
			WHEN status IN ('deleted', 'failed') AND status_at < now() - interval '30 min'
				AND NOT request.query ?| '{range,from,to}'
				THEN jsonb_build_object('to', rfc3339(status_at + interval '5 min'))
			ELSE '{}'
		END, NULL, request.named_workspace, request.warning)::request
	) AS ended (viewed)
	CROSS JOIN span_of(viewed, '1h') AS span
	WHERE workspace IS NOT NULL
);
