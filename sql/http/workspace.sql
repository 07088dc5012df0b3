-- The pages about a whole workspace: observability, usage and boots.

CREATE FUNCTION workspace_frame(
	request request, section text, span span, usual_range text, controls html, content html
) RETURNS html
LANGUAGE sql STABLE
RETURN frame(
	request, section, section, html('<span class="note">{}</span>', request.workspace_id),
	html('{}{}{}', workspace_picker(request), controls, range_picker(request, span, usual_range)), content
);

CREATE FUNCTION overview_panels(workspace text, span span, fleet boolean) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT CASE
		WHEN coalesce(max(sandboxes_running) + sum(creates + failures + requests), 0) = 0 THEN html(
			'<section class="card">{}</section>',
			empty_state(
				'Nothing happened in this range', 'Try a longer one, add a lease, or send metrics and events.',
				'curl -H "Authorization: Bearer $TOKEN" --data-binary @metrics.jsonl $URL/v1/ingest/sandbox_metrics'
			)
		)
		ELSE html(
			'{}{}',
			tiles(
				tile('Sandboxes', figure(max(sandboxes_running)), 'at most, within ' || span.step_name),
				tile('vCPU hours', figure(sum(vcpu_hours)), figure(sum(cpu_hours)) || ' used'),
				tile('Memory GiB hours', figure(sum(memory_gib_hours))),
				tile('Creates', figure(sum(creates)), round(100 * sum(warm_boots) / nullif(sum(creates), 0))::text || '% warm'),
				tile('Failures', figure(sum(failures)), figure(100 * sum(failures) / nullif(sum(creates), 0), '% of creates')),
				tile('Requests', figure(sum(requests)), figure(sum(request_errors)) || ' errors')
			),
			grid(
				chart_card('Sandboxes running', chart(
					array_agg(bucket), '#', 'sandboxes', array_agg(sandboxes_running), span => span
				)),
				chart_card('CPU hours per ' || span.step_name, chart(
					array_agg(bucket), 'h', 'allocated', array_agg(vcpu_hours), 'used', array_agg(cpu_hours),
					span => span, bars => true
				)),
				chart_card('Boot time', chart(
					array_agg(bucket), 'ms', 'p50', array_agg(boot_p50_ms), 'p99', array_agg(boot_p99_ms), span => span
				), 'Nothing booted in this range.'),
				chart_card('Creates and failures per ' || span.step_name, chart(
					array_agg(bucket), '#', 'creates', array_agg(creates), 'failures', array_agg(failures),
					span => span, bars => true
				)),
				chart_card('Requests per ' || span.step_name, chart(
					array_agg(bucket), '#', 'requests', array_agg(requests), 'errors', array_agg(request_errors),
					span => span, bars => true
				)),
				chart_card('Request time', chart(
					array_agg(bucket), 'ms', 'p50', array_agg(request_p50_ms), 'p95', array_agg(request_p95_ms), span => span
				), 'There was no request in this range.')
			)
		)
	END
	FROM crabtel.overview(workspace, span.since, span.until, span.step, fleet => fleet)
);

CREATE FUNCTION observability_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT workspace_frame(
		request, 'Observability', span, '24h', scope_picker(request),
		overview_panels(request.workspace_id, span, is_for_fleet(request))
	)
	FROM span_of(request, '24h', 90) AS span
);

CREATE FUNCTION usage_grouping(request request) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce(request.query ->> 'group_by', 'template');

CREATE FUNCTION usage_panels(request request, span span) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH lines AS (
		SELECT *, max(vcpu_hours) OVER () AS most
		FROM crabtel.usage_report(request.workspace_id, span.since, span.until, usage_grouping(request), is_for_fleet(request))
	)
	SELECT html(
		'{}{}',
		only_if(count(*) > 0, tiles(
			tile('vCPU hours', figure(sum(vcpu_hours)), 'allocated'), tile('CPU hours', figure(sum(cpu_hours)), 'used'),
			tile('Memory GiB hours', figure(sum(memory_gib_hours))), tile('Sandbox hours', figure(sum(sandbox_hours))),
			tile('Creates', figure(sum(creates))), tile('Egress', figure(sum(egress_bytes), 'B'))
		)),
		paged_listing(
			request,
			initcap(btrim(usage_grouping(request), '~>'))
				|| '{vCPU hours>,~CPU hours>,GiB hours>,~Sandbox hours>,~Sandboxes>,~Egress>,Creates>}'::text[],
			ARRAY(
				SELECT html('
					<tr><td class="name">{}</td><td class="n">{}{}</td><td class="n wide">{}</td><td class="n">{}</td>
					<td class="n wide">{}</td><td class="n wide">{}</td><td class="n wide">{}</td><td class="n">{}</td></tr>',
					coalesce(
						only_if(usage_grouping(request) = 'sandbox', sandbox_link(request.workspace_id, key, request.query ->> 'scope')),
						html('{}', coalesce(key, '(none)'))
					),
					bar(vcpu_hours / nullif(most, 0)), figure(vcpu_hours), figure(cpu_hours), figure(memory_gib_hours),
					figure(sandbox_hours), figure(sandboxes), figure(egress_bytes, 'B'), figure(creates)
				)
				FROM (
					SELECT * FROM lines ORDER BY vcpu_hours DESC NULLS LAST, sandbox_hours DESC, key
					OFFSET rows_skipped(request) LIMIT page_size() + 1
				) AS page
			),
			empty_state('Nothing was used in this range', 'Usage comes from sandboxes'' metrics and boots. Try a longer range.')
		)
	)
	FROM lines
);

-- The labels on offer are those of the first sandboxes; any other can be put in the address.
CREATE FUNCTION usage_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT workspace_frame(
		request, 'Usage', span, '30d',
		html(
			'{}{}<a class="button" href="/usage.csv{}" download>Download CSV</a>', scope_picker(request),
			choices(
				request, 'group_by',
				'{template,sandbox}'::text[] || ARRAY(
					SELECT label
					FROM (SELECT labels FROM crabtel.sandboxes WHERE workspace_id = request.workspace_id LIMIT 2000) AS first,
						jsonb_object_keys(labels) AS label
					WHERE label NOT IN ('template', 'sandbox', '') AND length(label) <= 24
					GROUP BY label
					ORDER BY count(*) DESC, label
					LIMIT 4
				),
				usage_grouping(request)
			),
			changed_query(request, '{}')
		),
		usage_panels(request, span)
	)
	FROM span_of(request, '30d') AS span
);

-- A spreadsheet would run a cell that begins like a formula.
CREATE FUNCTION csv_cell(content text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce('"' || replace(regexp_replace(content, '^(\s*[-+=@]|[\t\r\n])', '''\1'), '"', '""') || '"', '');

CREATE FUNCTION usage_csv(request request) RETURNS text
LANGUAGE sql STABLE
RETURN csv_cell(usage_grouping(request)) || E',vcpu_hours,cpu_hours,memory_gib_hours,creates,sandbox_hours,sandboxes,egress_bytes\r\n'
	|| array_to_string(ARRAY(
		SELECT format(
			E'%s,%s,%s,%s,%s,%s,%s,%s\r\n',
			csv_cell(key), vcpu_hours, cpu_hours, memory_gib_hours, creates, sandbox_hours, sandboxes, egress_bytes
		)
		FROM span_of(request, '30d'), crabtel.usage_report(request.workspace_id, since, until, usage_grouping(request), is_for_fleet(request))
	), '');

CREATE FUNCTION boot_histogram(lines crabtel.boot_line[]) RETURNS html
LANGUAGE sql STABLE
RETURN html('<div class="histogram">{}</div>', ARRAY(
	SELECT html('
		<div><svg role="img" aria-label="{}"><rect class="cell" x="12%" width="76%" y="{}%" height="{}%" rx="3">
			<title>{}</title></rect><text x="50%" y="{}%" dy="-5">{}</text></svg><span>{}</span></div>',
		label, 100 - height, height, label || E'\nboots: ' || figure(boots), 100 - height, figure(nullif(boots, 0)), label
	)
	FROM (
		SELECT
			CASE WHEN bound < 'Infinity' THEN figure(bound, 'ms') ELSE 'more' END AS label, sum(count) AS boots,
			ceil(88 * sum(count) / greatest(max(sum(count)) OVER (), 1)) AS height
		FROM unnest(lines), unnest(bounds_ms, histogram) AS bar (bound, count)
		GROUP BY bound
		ORDER BY bound
	) AS bars
));

CREATE FUNCTION boot_panels(request request, span span) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT html(
		'{}{}',
		only_if(cardinality(lines) > 0, grid(
			chart_card('Boots that took up to', boot_histogram(lines)),
			(
				SELECT chart_card('Boot time', chart(
					array_agg(bucket), 'ms', 'p50', array_agg(boot_p50_ms), 'p95', array_agg(boot_p95_ms),
					'p99', array_agg(boot_p99_ms), span => span
				))
				FROM crabtel.overview(request.workspace_id, span.since, span.until, span.step)
			)
		)),
		paged_listing(
			request, '{Template,Boots>,~Warm>,p50>,~p90>,p99>,~Mean>,~Slowest>}',
			ARRAY(
				SELECT html('
					<tr><td class="name">{}</td><td class="n">{}</td><td class="n wide">{}</td><td class="n">{}</td>
					<td class="n wide">{}</td><td class="n">{}</td><td class="n wide">{}</td><td class="n wide">{}</td></tr>',
					coalesce(template, '(none)'), figure(boots), figure(round(100.0 * warm_boots / nullif(boots, 0)), '%'),
					figure(p50_ms, 'ms'), figure(p90_ms, 'ms'), figure(p99_ms, 'ms'), figure(mean_ms, 'ms'), figure(max_ms, 'ms')
				)
				FROM unnest(lines)
				ORDER BY boots DESC, template
				OFFSET rows_skipped(request) LIMIT page_size() + 1
			),
			empty_state(
				'Nothing booted in this range', 'Boots come from sandbox.running events, or from boot_events. Try a longer range.',
				'crabtel ingest pandastack_events < events.jsonl'
			)
		)
	)
	FROM (
		SELECT ARRAY(SELECT line FROM crabtel.boot_stats(request.workspace_id, span.since, span.until) AS line) OFFSET 0
	) AS stats (lines)
);

CREATE FUNCTION stats_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT workspace_frame(request, 'Boots', span, '7d', NULL, boot_panels(request, span))
	FROM span_of(request, '7d', 90) AS span
);
