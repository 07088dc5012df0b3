-- The pages of traces, and OTLP's route.

-- An ExportTraceServiceResponse.  A request that cannot be read to its end stores nothing.
CREATE FUNCTION otlp_response(outcome intake_outcome) RETURNS jsonb
LANGUAGE plpgsql IMMUTABLE SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF outcome.is_unreadable THEN
		RAISE invalid_parameter_value USING MESSAGE = 'the body is refused: ' || outcome.first_reject;
	ELSIF outcome.rejected = 0 THEN
		RETURN '{}'::jsonb;
	END IF;
	RETURN jsonb_build_object('partialSuccess', jsonb_build_object(
		'rejectedSpans', outcome.rejected::text, 'errorMessage', regexp_replace(outcome.first_reject, '^line', 'span')
	));
END
$$;

CREATE FUNCTION post_traces(request request, body bytea) RETURNS jsonb
LANGUAGE sql
RETURN otlp_response(ingest_for_http('otlp', body, request.workspace_id, 'otlp'));

CREATE FUNCTION trace_link(trace_id text, label text) RETURNS html
LANGUAGE sql STABLE
RETURN html('<a href="/portal/traces/{/}">{}</a>', trace_id, label);

-- The slowest of each name; or with one name, its slowest.
CREATE FUNCTION slow_trace_listing(request request, span span) RETURNS html
LANGUAGE sql STABLE
RETURN paged_listing(
	request, '{Span,Slowest>,Trace,~Sandbox,~Began>}',
	ARRAY(
		SELECT html('
			<tr><td class="name"><a href="{}">{}</a> {}</td><td class="n">{}{}</td><td class="code">{}</td><td class="wide">{}</td>
			<td class="n wide">{}</td></tr>',
			changed_query(request, jsonb_build_object('name', name)), name, pill(CASE WHEN status = 'error' THEN 'failed' END),
			bar(duration_ms / nullif(longest, 0)), figure(duration_ms, 'ms'), trace_link(trace_id, left(trace_id, 8)),
			sandbox_link(request.workspace_id, sandbox_id), ago(ts)
		)
		FROM (
			SELECT *, max(duration_ms) OVER () AS longest
			FROM crabtel.slowest_traces(
				request.workspace_id, span.since, span.until,
				coalesce(regexp_replace(request.query ->> 'name', '[\\%_]', '\\\&', 'g'), '%'),
				CASE WHEN request.query ? 'name' THEN 1000 ELSE 1 END
			)
			WHERE matches_search(request, name)
			ORDER BY duration_ms DESC, name, trace_id
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		) AS page
	),
	unless_filtered(request, empty_state(
		'No span began in this range', 'Try a longer one, or point an OpenTelemetry exporter here.',
		E'OTEL_EXPORTER_OTLP_ENDPOINT=$URL\nOTEL_EXPORTER_OTLP_HEADERS="Authorization=Bearer%20$TOKEN"'
	))
);

CREATE FUNCTION traces_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT workspace_frame(
		request, 'Traces', span, '1h',
		CASE
			WHEN request.query ? 'name' THEN html('<a class="button" href="{}">All names</a>', changed_query(request, '{"name": null}'))
			ELSE search_form(request, 'Span name')
		END,
		slow_trace_listing(request, span)
	)
	FROM span_of(request, '1h') AS span
);

-- No page has a style of its own, so depth is drawn with spaces and bars are SVG.
CREATE FUNCTION waterfall(request request, lines crabtel.trace_line[], length_ms double precision) RETURNS html
LANGUAGE sql STABLE
RETURN paged_listing(
	request, '{Span,Timing,~Start>,Duration>}',
	ARRAY(
		SELECT html('
			<tr><td class="step"><span class="indent">{}</span><div>{} {}{}<small>{}</small></div></td>
			<td class="timing"><svg class="{}" aria-hidden="true"><rect x="{}%" width="{}%" height="100%" rx="2"/></svg></td>
			<td class="n wide">{}</td><td class="n">{}</td></tr>',
			repeat('   ', least(depth, 12)), name, pill(CASE WHEN status = 'error' THEN 'failed' END), pill(note),
			concat_ws(', ', service, label_list(attributes)), CASE WHEN status = 'error' THEN 'high' END,
			least(round(1000 * start_ms / length_ms) / 10, 99.5), greatest(round(1000 * duration_ms / length_ms) / 10, 0.5),
			figure(start_ms, 'ms'), figure(duration_ms, 'ms')
		)
		FROM unnest(lines[rows_skipped(request) + 1:rows_skipped(request) + page_size() + 1])
	),
	unless_filtered(request, empty_state('No span of this trace is stored', 'They have not come yet, or have expired.'))
);

CREATE FUNCTION trace_links(trace text, lines crabtel.trace_line[]) RETURNS html
LANGUAGE sql STABLE
RETURN card('Linked', listing(
	'{What,Name,Detail}',
	ARRAY(
		SELECT html('<tr><td>Sandbox</td><td class="name">{}</td><td></td></tr>', sandbox_link(workspace_id, sandbox_id))
		FROM unnest(lines)
		WHERE sandbox_id IS NOT NULL
		GROUP BY workspace_id, sandbox_id
		ORDER BY sandbox_id
		LIMIT page_size()
	) || ARRAY(
		SELECT html(
			'<tr><td>Revision</td><td class="name">{}</td><td class="text">{}</td></tr>',
			revision, concat_ws(', ', 'of ' || mitos_workspace, lineage, content_manifest)
		)
		FROM crabtel.revisions
		WHERE trace_id = trace
		ORDER BY created_at
		LIMIT page_size()
	),
	html('<p class="blank">{}</p>', 'No span names a sandbox, and no revision names this trace.'::text)
));

CREATE FUNCTION trace_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT frame(
		request, 'Traces', coalesce(lines[1].name, 'Trace'), html('<span class="note">{}</span>', lower(request.id)), NULL,
		html(
			'{}{}{}',
			tiles(
				tile('Duration', figure(length_ms, 'ms')), tile('Spans', figure(cardinality(lines)), failed::text || ' failed'),
				tile('Services', figure(services)), tile('Began', ago(began_at), moment(began_at) || ' UTC')
			),
			waterfall(request, lines, greatest(length_ms, 0.001)), trace_links(lower(request.id), lines)
		)
	)
	FROM (SELECT ARRAY(SELECT line FROM crabtel.trace(request.id) AS line) OFFSET 0) AS found (lines)
	CROSS JOIN LATERAL (
		SELECT max(start_ms + coalesce(duration_ms, 0)), count(*) FILTER (WHERE status = 'error'), count(DISTINCT service), min(ts)
		FROM unnest(lines)
	) AS sums (length_ms, failed, services, began_at)
	WHERE cardinality(lines) > 0 OR EXISTS (SELECT FROM crabtel.revisions WHERE trace_id = lower(request.id))
);
