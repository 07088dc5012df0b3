-- The page of Mitos's nodes and pools.

-- Rates are taken over a step, but over no less than the alerts use.
CREATE FUNCTION rate_range(span span) RETURNS interval
LANGUAGE sql IMMUTABLE
RETURN greatest(span.step, interval '5 min');

CREATE FUNCTION node_charts(workspace text, span span) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH figures (ts, figure, value) AS (
		SELECT ts, name, value
		FROM unnest('{active_sandboxes,cow_memory_savings_bytes,memory_unique_bytes}'::text[]) AS name,
			crabtel.metric_value('mitos_' || name, rate_range(span), span.until, workspace, since => span.since, step => span.step)
		UNION ALL
		-- As in pools(), the controller's replicas do not add up.
		SELECT ts, name, max(value)
		FROM unnest('{pool_warm_dormant,pool_desired_warm,pool_warm_in_use}'::text[]) AS name,
			crabtel.metric_value('mitos_' || name, rate_range(span), span.until, workspace, since => span.since, step => span.step)
		GROUP BY ts, name, labels ->> 'pool'
		UNION ALL
		SELECT ts, name, rate * 60
		FROM unnest('{claim_errors_total,claim_pending_total}'::text[]) AS name,
			crabtel.metric_rate('mitos_' || name, rate_range(span), span.until, workspace, since => span.since, step => span.step)
		UNION ALL
		SELECT ts, quantile::text, value * 1000
		FROM unnest('{0.5,0.99}'::numeric[]) AS quantile, crabtel.metric_quantile(
			quantile, 'mitos_fork_duration_seconds', rate_range(span), span.until, workspace,
			since => span.since, step => span.step, group_by => '{}'
		)
	), steps AS (
		SELECT
			ts, sum(value) FILTER (WHERE figure = '0.5') AS p50, sum(value) FILTER (WHERE figure = '0.99') AS p99,
			sum(value) FILTER (WHERE figure = 'active_sandboxes') AS active,
			sum(value) FILTER (WHERE figure = 'cow_memory_savings_bytes') AS saved,
			sum(value) FILTER (WHERE figure = 'memory_unique_bytes') AS own,
			sum(value) FILTER (WHERE figure = 'claim_errors_total') AS errors,
			sum(value) FILTER (WHERE figure = 'claim_pending_total') AS requeued,
			sum(value) FILTER (WHERE figure = 'pool_warm_dormant') AS warm,
			sum(value) FILTER (WHERE figure = 'pool_desired_warm') AS desired,
			sum(value) FILTER (WHERE figure = 'pool_warm_in_use') AS in_use
		FROM figures
		WHERE abs(value) < 'Infinity'
		GROUP BY ts
		ORDER BY ts
	)
	SELECT only_if(count(*) > 0, grid(
		chart_card('Fork latency', chart(array_agg(ts), 'ms', 'p50', array_agg(p50), 'p99', array_agg(p99), span => span)),
		chart_card('Active sandboxes', chart(array_agg(ts), '#', 'sandboxes', array_agg(active), span => span)),
		chart_card('Memory', chart(array_agg(ts), 'B', 'saved by CoW', array_agg(saved), 'unique', array_agg(own), span => span)),
		chart_card('Claims per minute', chart(
			array_agg(ts), '', 'requeued', array_agg(requeued), 'failed', array_agg(errors), span => span
		)),
		chart_card('Warm pods', chart(
			array_agg(ts), '#', 'warm', array_agg(warm), 'desired', array_agg(desired), 'in use', array_agg(in_use), span => span
		))
	))
	FROM steps
);

CREATE FUNCTION node_listings(workspace text, span span) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'{}{}{}',
	card('Nodes, in the last 5 minutes of the range', listing(
		'{Node,Sandboxes>,~Forks>,~Fork p50>,Fork p99>,~Unique>,CoW savings>}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}</td><td class="n">{}</td><td class="n wide">{}</td><td class="n wide">{}</td>
				<td class="n">{}</td><td class="n wide">{}</td><td class="n">{}</td></tr>',
				source, figure(active_sandboxes), figure(round(forks)), figure(fork_p50_ms, 'ms'), figure(fork_p99_ms, 'ms'),
				figure(unique_bytes, 'B'), figure(cow_savings_bytes, 'B')
			)
			FROM crabtel.nodes(workspace, until => span.until)
		),
		empty_state(
			'No node is being scraped', 'An admin adds each forkd, and the controller, as a source.',
			E'INSERT INTO crabtel.sources (name, kind, location)\n'
			'VALUES (''node-1'', ''prometheus'', ''http://node-1:9091/metrics'');'
		)
	)),
	card('Pools', listing(
		'{Pool,Snapshots>,Warm>,~Desired>,~In use>,Claim errors>}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}<small class="bad">{}</small></td><td class="n {}">{}</td><td class="n">{}</td>
				<td class="n wide">{}</td><td class="n wide">{}</td><td class="n">{}</td></tr>',
				coalesce(pool, '(none)'), array_to_string(error_reasons, ', '), CASE WHEN ready_snapshots < 1 THEN 'bad' END,
				figure(ready_snapshots), figure(warm), figure(desired_warm), figure(in_use), figure(round(claim_errors))
			)
			FROM crabtel.pools(workspace, until => span.until)
		),
		html('<p class="blank">{}</p>', 'The controller has reported no pool.'::text)
	)),
	only_if(EXISTS (SELECT FROM crabtel.metering WHERE workspace_id = workspace), card('Metering now', listing(
		'{Source,Sandboxes>,~Per fork>,CoW-aware>,Saved>,~Disk>,~Disk saved>,~Reported>}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}</td><td class="n">{}</td><td class="n wide">{}</td><td class="n">{}</td><td class="n">{}</td>
				<td class="n wide">{}</td><td class="n wide">{}</td><td class="n wide">{}</td></tr>',
				source, figure(sandboxes), figure(naive_bytes, 'B'), figure(cow_aware_bytes, 'B'), figure(cow_savings_bytes, 'B'),
				figure(disk_cow_aware_bytes, 'B'), figure(disk_cow_savings_bytes, 'B'), ago(ts)
			)
			FROM crabtel.metering
			WHERE workspace_id = workspace
			ORDER BY source
		),
		NULL
	)))
);

CREATE FUNCTION nodes_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT workspace_frame(
		request, 'Nodes', span, '1h', NULL,
		html('{}{}', node_charts(request.workspace_id, span), node_listings(request.workspace_id, span))
	)
	FROM span_of(request, '1h', 90) AS span
);
