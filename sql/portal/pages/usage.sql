-- The page of usage, and its CSV.

CREATE FUNCTION usage_grouping(request request) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce(request.query ->> 'group_by', 'template');

-- The lines of usage, each with what it costs in each currency.  Prices are for this node's usage alone.
CREATE TYPE priced_line AS (key text, used crabtel.usage_line, amounts numeric[], currencies text[]);

CREATE FUNCTION priced_usage(request request, span span) RETURNS SETOF priced_line
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT
		key, (array_agg(used) FILTER (WHERE amount IS NULL))[1], array_agg(amount ORDER BY currency) FILTER (WHERE amount IS NOT NULL),
		array_agg(currency ORDER BY currency) FILTER (WHERE amount IS NOT NULL)
	FROM (
		SELECT key, used, NULL, NULL
		FROM crabtel.usage_report(request.workspace_id, span.since, span.until, usage_grouping(request), is_from_warehouse(request)) AS used
		UNION ALL
		SELECT key, NULL, trim_scale(sum(amount)), currency
		FROM crabtel.invoice(request.workspace_id, span.since, span.until, usage_grouping(request))
		WHERE NOT is_from_warehouse(request)
		GROUP BY key, currency
	) AS parts (key, used, amount, currency)
	GROUP BY key;
END;

CREATE FUNCTION money_text(amounts numeric[], currencies text[]) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (
	SELECT string_agg(round(total, CASE WHEN abs(total) < 1 THEN 4 ELSE 2 END)::text || coalesce(' ' || currency, ''), ' + ' ORDER BY currency)
	FROM (SELECT currency, sum(amount) AS total FROM unnest(amounts, currencies) AS cost (amount, currency) GROUP BY currency) AS totals
);

CREATE FUNCTION usage_panels(request request, span span) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH lines AS (
		SELECT key AS name, (used).*, amounts, currencies, max((used).vcpu_hours) OVER () AS most FROM priced_usage(request, span)
	), cost (total) AS (
		SELECT money_text(array_agg(amount), array_agg(currency)) FROM lines, unnest(amounts, currencies) AS cost (amount, currency)
	)
	SELECT html(
		'{}{}',
		only_if(count(*) > 0, tiles(
			tile('Cost', (TABLE cost), CASE
				WHEN (TABLE cost) IS NOT NULL THEN 'as invoiced, with adjustments'
				WHEN is_from_warehouse(request) THEN 'only for one node'
				ELSE 'nothing here has a price'
			END),
			tile('vCPU hours', figure(sum(vcpu_hours)), figure(sum(cpu_hours)) || ' used'),
			tile('Memory GiB hours', figure(sum(memory_gib_hours)), figure(sum(allocated_gib_hours)) || ' allocated'),
			tile(
				'Sandbox hours', figure(sum(sandbox_hours)),
				figure(sum(estimated_hours)) || ' estimated, ' || figure(sum(unsized_hours)) || ' without a size'
			),
			tile('Creates', figure(sum(creates))), tile('Egress', figure(sum(egress_bytes), 'B'))
		)),
		paged_listing(
			request,
			initcap(btrim(usage_grouping(request), '~>'))
				|| '{vCPU hours>,~CPU hours>,~GiB hours>,~Hours>,~Estimated>,~Unsized>,~Sandboxes>,~Egress>,Creates>,Cost>}'::text[],
			ARRAY(
				SELECT html('
					<tr><td class="name">{}</td><td class="n">{}{}</td><td class="n wide">{}</td><td class="n wide">{}</td>
					<td class="n wide"><a href="/usage{}" title="Its intervals">{}</a></td><td class="n wide">{}</td><td class="n wide">{}</td>
					<td class="n wide">{}</td><td class="n wide">{}</td><td class="n">{}</td><td class="n">{}</td></tr>',
					coalesce(
						only_if(usage_grouping(request) = 'sandbox', sandbox_link(request.workspace_id, name, request.query ->> 'scope')),
						html('{}', coalesce(name, '(none)'))
					),
					bar(vcpu_hours / nullif(most, 0)), figure(vcpu_hours), figure(cpu_hours), figure(memory_gib_hours),
					changed_query(request, jsonb_build_object('line', coalesce('=' || name, 'none'), 'page', NULL)), figure(sandbox_hours),
					figure(estimated_hours), figure(unsized_hours), figure(sandboxes), figure(egress_bytes, 'B'), figure(creates),
					coalesce(money_text(amounts, currencies), '-')
				)
				FROM (
					SELECT * FROM lines ORDER BY vcpu_hours DESC NULLS LAST, sandbox_hours DESC, name
					OFFSET rows_skipped(request) LIMIT page_size() + 1
				) AS page
			),
			empty_state('Nothing was used in this range', 'Usage comes from sandboxes'' events, lists and metrics. Try a longer range.')
		)
	)
	FROM lines
);

-- The intervals of one line.  "line" is its key after an equals sign, so that a line without a key can be named too.
CREATE FUNCTION usage_intervals(request request, span span) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<p><a href="/usage{}">All lines</a> · {}</p>{}',
	changed_query(request, '{"line": null, "page": null}'), coalesce(substring(request.query ->> 'line' FROM '^=(.*)'), '(none)'),
	paged_listing(
		request, '{Sandbox,From,Lasted>,State,~vCPUs>,~Memory>,~Known from}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}</td><td>{}</td><td class="n">{} s</td><td>{}</td><td class="n wide">{}</td>
				<td class="n wide">{}</td><td class="wide">{}</td></tr>',
				sandbox_link(request.workspace_id, sandbox_id, request.query ->> 'scope'), moment(started_at),
				trim_scale(round(extract(epoch FROM ended_at - started_at), 3))::text, state, figure(vcpus), figure(memory_bytes, 'B'),
				basis || CASE WHEN estimated THEN ', estimated' ELSE '' END
			)
			FROM crabtel.sandbox_intervals(request.workspace_id, span.since, span.until, fleet => is_from_warehouse(request))
			WHERE usage_key(
				CASE WHEN labels ? usage_grouping(request) THEN ARRAY[usage_grouping(request)] ELSE ARRAY(
					SELECT coalesce(name_meant(given, '{template,sandbox}'::text[] || ARRAY(SELECT jsonb_object_keys(labels))), given)
					FROM regexp_split_to_table(btrim(usage_grouping(request)), ' *, *') AS given
				) END,
				sandbox_id, template, labels
			) IS NOT DISTINCT FROM substring(request.query ->> 'line' FROM '^=(.*)')
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		),
		empty_state('Nothing of this line ran in this range', 'It may have only creates or egress.')
	)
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
			changed_query(request, '{"line": null}')
		),
		CASE WHEN request.query ? 'line' THEN usage_intervals(request, span) ELSE usage_panels(request, span) END
	)
	FROM span_of(request, '30d') AS span
);

-- A spreadsheet would run a cell that begins like a formula.
CREATE FUNCTION csv_cell(content text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce('"' || replace(regexp_replace(content, '^(\s*[-+=@]|[\t\r\n])', '''\1'), '"', '""') || '"', '');

-- As many places as an invoice has, and never an exponent.
CREATE FUNCTION csv_number(value double precision) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN trim_scale(round(value::numeric, 9))::text;

-- A line with costs in several currencies goes on in further rows.
CREATE FUNCTION usage_csv(request request) RETURNS text
LANGUAGE sql STABLE
RETURN csv_cell(usage_grouping(request))
	|| ',vcpu_hours,cpu_hours,memory_gib_hours,creates,sandbox_hours,sandboxes,egress_bytes,allocated_gib_hours,estimated_hours,'
	|| E'unsized_hours,cost,currency\r\n'
	|| array_to_string(ARRAY(
		SELECT format(
			E'%s,%s,%s,%s,%s,%s,%s,%s,%s,%s,%s,%s,%s\r\n',
			csv_cell(line.key), csv_number(vcpu_hours), csv_number(cpu_hours), csv_number(memory_gib_hours), creates,
			csv_number(sandbox_hours), sandboxes, csv_number(egress_bytes), csv_number(allocated_gib_hours),
			csv_number(estimated_hours), csv_number(unsized_hours), amount, csv_cell(currency)
		)
		FROM span_of(request, '30d') AS span
		CROSS JOIN priced_usage(request, span) AS line
		LEFT JOIN unnest(amounts, currencies) WITH ORDINALITY AS cost (amount, currency, place) ON true
		LEFT JOIN LATERAL (SELECT (used).* WHERE coalesce(place, 1) = 1) AS figures ON true
		ORDER BY line.key, place
	), '');

CREATE FUNCTION usage_csv_name(request request) RETURNS text
LANGUAGE sql STABLE
RETURN (
	SELECT regexp_replace(
		concat_ws(
			'-', 'usage', left(request.workspace_id, 60), 'by', left(usage_grouping(request), 60),
			to_char(since AT TIME ZONE 'UTC', 'YYYY-MM-DD'), 'to', to_char((until - interval '1 us') AT TIME ZONE 'UTC', 'YYYY-MM-DD')
		),
		'[^-.0-9A-Z_a-z]+', '_', 'g'
	) || '.csv'
	FROM span_of(request, '30d')
);
