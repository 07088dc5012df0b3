-- The page of usage, and its CSV.

CREATE FUNCTION usage_grouping(request request) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce(request.query ->> 'group_by', 'template');

CREATE FUNCTION usage_panels(request request, span span) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH lines AS (
		SELECT *, max(vcpu_hours) OVER () AS most
		FROM crabtel.usage_report(request.workspace_id, span.since, span.until, usage_grouping(request), is_from_warehouse(request))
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
		FROM span_of(request, '30d'), crabtel.usage_report(request.workspace_id, since, until, usage_grouping(request), is_from_warehouse(request))
	), '');
