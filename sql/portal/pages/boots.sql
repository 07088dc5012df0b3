-- The page of boot times.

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
