-- The page of alerts, and their route.

-- Firing ones first, then pending ones, then the latest resolved.
CREATE FUNCTION ranked_alerts(request request, skipped integer, wanted integer) RETURNS SETOF crabtel.alerts
LANGUAGE sql STABLE
BEGIN ATOMIC
	SELECT *
	FROM crabtel.alerts
	WHERE coalesce(workspace_id = request.named_workspace, true) AND coalesce(state = request.query ->> 'state', true)
		AND matches_search(request, name || ' ' || labels::text)
	ORDER BY state, resolved_at DESC, active_at, name, labels, workspace_id
	OFFSET skipped LIMIT wanted;
END;

CREATE FUNCTION alerts_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN frame(request, 'Alerts', 'Alerts', NULL, search_form(request, 'Name or label'), html(
	'{}{}',
	paged_listing(
		request, '{Alert,State,Value>,~Threshold>,~Began>,~Resolved>}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}<small>{}</small><small>{}</small></td><td>{}{}</td><td class="n">{}</td>
				<td class="n wide">{}</td><td class="n wide">{}</td><td class="n wide">{}</td></tr>',
				name, summary, concat_ws(', ', nullif(workspace_id, 'default'), label_list(labels)), pill(state), pill(severity),
				figure(value), figure(threshold), ago(active_at), ago(resolved_at)
			)
			FROM ranked_alerts(request, rows_skipped(request), page_size() + 1)
		),
		unless_filtered(request, empty_state('No alert has fired', 'The keeper evaluates the rules below.'))
	),
	card('Rules', listing(
		'{Rule,Condition>,~For>,State}',
		ARRAY(
			SELECT html(
				'<tr><td class="name">{}<small>{}</small></td><td class="n">{} {}</td><td class="n wide">{}</td><td>{}</td></tr>',
				name, summary, comparison, figure(threshold), crabtel.format_duration(hold),
				pill(CASE WHEN enabled THEN 'on' ELSE 'off' END)
			)
			FROM crabtel.alert_rules
			ORDER BY enabled DESC, name
		),
		NULL
	))
));

CREATE FUNCTION get_alerts(request request) RETURNS jsonb
LANGUAGE sql STABLE
RETURN jsonb_build_object('alerts', ARRAY(
	SELECT to_jsonb(alert) FROM ranked_alerts(request, 0, count_parameter(request, 'limit', 100, 1000)) AS alert
));
