-- The page of a workspace's overview().

CREATE FUNCTION overview_panels(workspace text, span span, fleet boolean) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT CASE
		WHEN coalesce(max(peak_sandboxes) + sum(creates + failures + requests), 0) = 0 THEN html(
			'<section class="card">{}</section>',
			empty_state(
				'Nothing happened in this range', 'Try a longer one, add a lease, or send metrics and events.',
				'curl -H "Authorization: Bearer $TOKEN" --data-binary @metrics.jsonl $URL/v1/ingest/sandbox_metrics'
			)
		)
		ELSE html(
			'{}{}',
			tiles(
				tile('Sandboxes', figure(max(peak_sandboxes)), 'running at once, at most'),
				tile('vCPU hours', figure(sum(vcpu_hours)), figure(sum(cpu_hours)) || ' used'),
				tile('Memory GiB hours', figure(sum(memory_gib_hours))),
				tile('Creates', figure(sum(creates)), round(100 * least(sum(warm_boots), sum(creates)) / nullif(sum(creates), 0))::text || '% warm'),
				tile('Failures', figure(sum(failures)), figure(100 * sum(failures) / nullif(sum(creates), 0), '% of creates')),
				tile('Requests', figure(sum(requests)), figure(sum(request_errors)) || ' errors')
			),
			grid(
				chart_card('Sandboxes running', chart(
					array_agg(bucket), '#', 'at once', array_agg(peak_sandboxes), span => span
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
		overview_panels(request.workspace_id, span, is_from_warehouse(request))
	)
	FROM span_of(request, '24h', 90) AS span
);
