-- What the crabtel command has measured, on the pages of runs.

CREATE FUNCTION seconds_figure(seconds double precision) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN seconds < 60 THEN figure(seconds * 1000, 'ms') ELSE crabtel.format_duration(make_interval(secs => least(seconds, 1e12))) END;

CREATE FUNCTION run_figure(name text, value double precision) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN name LIKE '%bytes' THEN figure(value, 'B') ELSE seconds_figure(value) END;

CREATE FUNCTION profile_tiles(run crabtel.runs, profile crabtel.run_profiles) RETURNS html
LANGUAGE sql STABLE
RETURN tiles(
	tile(
		'Wall time', seconds_figure(profile.wall_seconds),
		CASE WHEN profile.finished THEN 'started ' || ago(run.started_at) ELSE 'at its latest report' END
	),
	tile('Peak memory', figure(profile.peak_memory_bytes, 'B'), 'of ' || crabtel.format_bytes(profile.host_memory_bytes)),
	tile(
		'CPU time', seconds_figure(profile.cpu_user_seconds + profile.cpu_system_seconds),
		CASE WHEN profile.cpu_system_seconds IS NOT NULL THEN seconds_figure(profile.cpu_system_seconds) || ' in the kernel' END
	),
	tile(
		'Cores', round(((profile.cpu_user_seconds + profile.cpu_system_seconds) / greatest(profile.wall_seconds, 0.001))::numeric, 2)::text,
		'on average, of ' || profile.host_cpus::text
	),
	tile('Read from disk', figure(profile.read_bytes, 'B')), tile('Written to disk', figure(profile.written_bytes, 'B'))
);

CREATE FUNCTION profile_charts(measured_run text) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT only_if(count(*) > 1, grid(
		chart_card('Memory of its processes', chart(array_agg(ts), 'B', 'peak', array_agg(peak_memory_bytes::float8))),
		chart_card(
			'Cores in use',
			chart(array_agg(ts), '', 'mean', array_agg(cpu_cores::float8), 'peak', array_agg(peak_cpu_cores::float8), top => 1)
		)
	))
	FROM crabtel.run_series
	WHERE run_id = measured_run
);

CREATE FUNCTION comparison_card(measured_run text) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT card(
		CASE WHEN max(baseline_runs) > 1 THEN 'Against the median of ' || max(baseline_runs)::text || ' earlier runs' ELSE 'Against earlier runs' END,
		listing(
			'{Figure,This run>,Usual>,Change>,Changed since}',
			coalesce(array_agg(html(
				'<tr><td>{}</td><td class="n">{}</td><td class="n">{}</td><td class="n">{}</td><td>{}</td></tr>',
				title, run_figure(compared.figure, value), run_figure(compared.figure, baseline),
				coalesce(to_char(change_percent, 'FMSG999999999999990') || '%', '-'),
				only_if(since_run IS NOT NULL, html(
					'<a href="/portal/runs/{/}">{}</a>', since_run, coalesce(left(since_commit, 10), since_run)
				))
			) ORDER BY place) FILTER (WHERE baseline_runs > 0), '{}'),
			html('<p class="blank">{}</p>', 'No earlier run of this command has succeeded.'::text)
		)
	)
	FROM crabtel.compare_runs(measured_run) AS compared
	JOIN unnest(
		'{wall_seconds,peak_memory_bytes,cpu_seconds,read_bytes,written_bytes}'::text[],
		'{Wall time,Peak memory,CPU time,Read,Written}'::text[]
	) WITH ORDINALITY AS shown (figure, title, place) USING (figure)
);

CREATE FUNCTION process_card(measured_run text) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT only_if(count(*) > 0, card('Processes', listing(
		'{Name,Processes>,Peak memory>,CPU time>}',
		array_agg(html(
			'<tr><td class="name">{}</td><td class="n">{}</td><td class="n">{}</td><td class="n">{}</td></tr>',
			name, figure(processes), figure(peak_memory_bytes, 'B'), seconds_figure(cpu_seconds)
		) ORDER BY peak_memory_bytes DESC, name),
		NULL
	)))
	FROM crabtel.run_processes
	WHERE run_id = measured_run
);

-- NULL for a run that was not measured.
CREATE FUNCTION measured_figures(run crabtel.runs) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT html(
		'{}{}{}{}', profile_tiles(run, profile), profile_charts(run_id), only_if(finished, comparison_card(run_id)),
		process_card(run_id)
	)
	FROM crabtel.run_profiles AS profile
	WHERE run_id = run.id
);

-- Above the first page of an unfiltered list.
CREATE FUNCTION dearest_commands(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT only_if(count(*) > 0, card('The commands that took longest in the last day, in ' || request.workspace_id, listing(
		'{Command,Runs>,In all>,~Usually>,~Peak memory>,Needs>}',
		array_agg(html('
			<tr><td class="name"><a href="/portal/runs/{/}">{}</a><small>{}</small></td><td class="n">{}</td><td class="n">{}</td>
			<td class="n wide">{}</td><td class="n wide">{}</td><td class="n">{}</td></tr>',
			latest_run, left(array_to_string(command, ' '), 120), concat_ws(', ', repository, job), figure(runs),
			seconds_figure(wall_hours * 3600), seconds_figure(median_wall_seconds), figure(peak_memory_bytes, 'B'),
			concat_ws(', ', needed_cpus::text || ' CPU', crabtel.format_bytes(needed_memory_bytes))
		)),
		NULL
	)))
	FROM (
		SELECT * FROM crabtel.command_costs(request.workspace_id, now() - interval '24 hours')
		WHERE NOT request.query ?| '{q,page}'
		LIMIT 5
	) AS dearest
);

GRANT EXECUTE ON FUNCTION seconds_figure, run_figure TO crabtel_reader;
