-- The pages of GemPBA jobs.

CREATE FUNCTION jobs_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN frame(request, 'Jobs', 'Jobs', NULL, search_form(request, 'Id or source'), paged_listing(
	request, '{Job,State,Workers>,~Tasks>,Elapsed>,~Last seen>}',
	ARRAY(
		SELECT html('
			<tr><td class="name"><a href="/portal/jobs/{/}">{}</a><small>{}</small></td><td>{}</td>
			<td class="n">{}</td><td class="n wide">{}</td><td class="n">{}</td><td class="n wide">{}</td></tr>',
			id, id, concat_ws(', ', nullif(workspace_id, 'default'), source), pill(state), figure(workers), figure(tasks),
			crabtel.format_duration(least(elapsed_seconds, 1e12) * interval '1 s'), ago(last_seen_at)
		)
		FROM (
			SELECT *
			FROM crabtel.jobs
			WHERE matches_search(request, id || ' ' || source) AND coalesce(workspace_id = request.named_workspace, true)
			ORDER BY last_seen_at DESC, id
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		) AS job
		CROSS JOIN LATERAL (
			SELECT count(*) AS workers, sum(tasks_local_total) AS tasks FROM crabtel.worker_totals WHERE job_id = job.id
		) AS totals
		ORDER BY last_seen_at DESC, id
	),
	unless_filtered(request, empty_state(
		'No jobs yet', 'An admin adds a GemPBA center as a source, and each of its runs shows here.',
		E'INSERT INTO crabtel.sources (name, kind, location)\nVALUES (''solver'', ''gempba'', ''tcp://127.0.0.1:9000'');'
	))
));

-- Over the ring while the job is young, and by the minute after that.
CREATE FUNCTION job_charts(job text, is_young boolean) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH spans AS (
		SELECT
			date_bin('5 s', ts, 'epoch') AS bucket, max(ts) AS ts, worker_id, max(tasks_local_total) AS tasks,
			max(idle_microseconds_per_worker) AS idle
		FROM crabtel.worker_frames
		WHERE job_id = job AND is_young
		GROUP BY 1, worker_id
	), rates AS (
		SELECT
			bucket,
			rate(tasks - lag(tasks) OVER earlier, extract(epoch FROM ts - lag(ts) OVER earlier)) AS tasks_per_second,
			idle_share(idle - lag(idle) OVER earlier, extract(epoch FROM ts - lag(ts) OVER earlier)) AS idle_share
		FROM spans
		WINDOW earlier AS (PARTITION BY worker_id ORDER BY bucket)
		UNION ALL
		SELECT minute, tasks_per_second, idle_share FROM crabtel.worker_trend WHERE job_id = job AND NOT is_young
	), series AS (
		SELECT array_agg(bucket) AS times, array_agg(tasks) AS tasks, array_agg(idle) AS idle
		FROM (
			SELECT bucket, sum(tasks_per_second) AS tasks, 100 * avg(idle_share) AS idle
			FROM rates
			GROUP BY bucket
			ORDER BY bucket
		) AS summed
	)
	SELECT grid(
		chart_card('Tasks a second', chart(times, '/s', 'all workers', tasks), 'waiting for frames'),
		chart_card('Idle share', chart(times, '%', 'mean of the workers', idle, top => 100), 'waiting for frames')
	)
	FROM series
);

-- Who sent how much to whom.  Past 32 workers, neighbours share a row and a column.
CREATE FUNCTION flow_matrix(job text) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH edges AS (
		SELECT * FROM crabtel.worker_edges WHERE job_id = job AND count > 0
	), scale AS (
		SELECT highest / 32 + 1 AS width, highest / (highest / 32 + 1) + 1 AS side, highest
		FROM (SELECT max(greatest(from_worker, to_worker)) FROM edges) AS workers (highest)
	), cells AS (
		SELECT from_worker / width AS y, to_worker / width AS x, sum(count)::float8 AS count, sum(bytes)::float8 AS bytes
		FROM edges, scale
		GROUP BY 1, 2
	), names AS (
		SELECT place, concat_ws('-', place * width, nullif(least((place + 1) * width - 1, highest), place * width)) AS name
		FROM scale, generate_series(0, side - 1) AS place
	)
	SELECT CASE WHEN side IS NULL THEN html('<p class="blank">{}</p>', 'No worker has sent another a task.'::text) ELSE html('
		<p class="note">Tasks sent by the worker of each row to that of each column.</p>
		<svg class="matrix {}" viewBox="-30 -16 {} {}" role="img" aria-label="Work flow">
			<rect class="ground" width="{}" height="{}"/>{}{}</svg>',
		CASE WHEN side <= 8 THEN 'few' WHEN side <= 16 THEN 'some' END, 20 * side + 32, 20 * side + 18, 20 * side, 20 * side,
		ARRAY(
			SELECT html(
				'<text class="y" x="-4" y="{}">{}</text><text class="x" x="{}" y="-5">{}</text>',
				20 * place + 10, place * width, 20 * place + 10, place * width
			)
			FROM names
			WHERE width = 1 OR place % 2 = 0
		),
		ARRAY(
			SELECT html(
				'<rect class="cell" x="{}" y="{}" width="18" height="18" rx="2" fill-opacity="{}"><title>{}</title></rect>',
				20 * x + 1, 20 * y + 1, round(15 + 85 * sqrt(count / max(count) OVER ())) / 100,
				format(E'%s to %s\ntasks: %s\nsize: %s', sender.name, receiver.name, figure(count), figure(bytes, 'B'))
			)
			FROM cells
			JOIN names AS sender ON sender.place = y
			JOIN names AS receiver ON receiver.place = x
		)
	) END
	FROM scale
);

CREATE FUNCTION job_hosts_listing(job text) RETURNS html
LANGUAGE sql STABLE
RETURN listing(
	'{Host,Sockets,~Cores>,Memory>}',
	ARRAY(
		SELECT html(
			'<tr><td class="name">{}</td><td>{}</td><td class="n wide">{}</td><td class="n">{}{}<small>{}</small></td></tr>',
			hostname, sockets, figure(logical_cores), bar(memory_percent / 100), figure(round(memory_percent), '%'),
			'of ' || crabtel.format_bytes(CASE memory_scope WHEN 'cgroup' THEN cgroup_mem_limit_bytes ELSE mem_total_bytes END)
		)
		FROM (SELECT * FROM crabtel.job_hosts WHERE job_id = job) AS host
		FULL JOIN (
			SELECT hostname, array_agg(html(
				'<div>socket {}: {} {}</div>', coalesce(primary_socket::text, '?'), workers,
				CASE workers WHEN 1 THEN 'worker' ELSE 'workers' END
			) ORDER BY primary_socket) AS sockets
			FROM (
				SELECT hostname, primary_socket, count(*) AS workers FROM crabtel.job_topology WHERE job_id = job GROUP BY 1, 2
			) AS placed
			GROUP BY hostname
		) AS topology USING (hostname)
		ORDER BY hostname
		LIMIT 256
	),
	html('<p class="blank">{}</p>', 'The job has not told of its hosts.'::text)
);

-- Those that need a look come first.
CREATE FUNCTION worker_listing(request request) RETURNS html
LANGUAGE sql STABLE
RETURN paged_listing(
	request, '{Worker,State,Tasks>,Idle>,~Sent>,~Received>,~Pending>,~CPU>,~RSS>}',
	ARRAY(
		SELECT html('
			<tr><td class="name">{}<small>{}</small></td><td>{}</td><td class="n">{}{}</td><td class="n">{}{}</td>
			<td class="n wide">{}</td><td class="n wide">{}</td><td class="n wide">{}</td><td class="n wide">{}</td>
			<td class="n wide">{}</td></tr>',
			worker_id, concat_ws(', ', hostname, 'socket ' || primary_socket::text),
			ARRAY[
				pill(state), only_if(oversubscribed, pill('oversubscribed')), only_if(spans_sockets, pill('spans sockets'))
			],
			bar(tasks_per_second / nullif(fastest, 0)), figure(tasks_per_second, '/s'),
			bar(idle_share, idle_share > 0.5), figure(round(100 * idle_share), '%'),
			figure(sent_per_second, '/s'), figure(recv_per_second, '/s'), figure(scheduler_pending_count),
			figure(round(process_cpu_pct), '%'), figure(process_rss_bytes, 'B')
		)
		FROM (
			SELECT *, max(tasks_per_second) OVER () AS fastest
			FROM (SELECT * FROM crabtel.worker_rates WHERE job_id = request.id) AS rates
			LEFT JOIN (SELECT * FROM crabtel.job_topology WHERE job_id = request.id OFFSET 0) AS placed USING (worker_id)
			ORDER BY state NOT IN ('silent', 'straggling'), worker_id
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		) AS page
	),
	empty_state('No frames yet', 'Workers show here once the center has passed on a frame of theirs.')
);

CREATE FUNCTION job_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT frame(request, 'Jobs', id, html('{}<span class="note">{}</span>', pill(state), source), NULL, html(
		'{}{}{}{}',
		tiles(
			tile('Workers', figure(workers), concat_ws(
				', ', nullif(straggling, 0)::text || ' straggling', nullif(silent, 0)::text || ' silent'
			)),
			tile('Tasks a second', figure(tasks_per_second)),
			tile('Idle share', figure(round(100 * idle_share), '%')),
			tile('Imbalance', figure(imbalance), 'fastest over the mean'),
			tile('Elapsed', crabtel.format_duration(least(elapsed_seconds, 1e12) * interval '1 s'), 'seen ' || ago(last_seen_at))
		),
		job_charts(id, last_seen_at - started_at < interval '10 min'),
		grid(card('Work flow', flow_matrix(id)), card('Hosts and sockets', job_hosts_listing(id))),
		worker_listing(request)
	))
	FROM crabtel.jobs
	LEFT JOIN (SELECT * FROM crabtel.job_summary WHERE job_id = request.id) AS summary ON true
	WHERE id = request.id
);
