-- The page of sources, and of what is wrong with them or with the set-up.

CREATE FUNCTION sources_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN frame(request, 'Sources', 'Sources', NULL, search_form(request, 'Name or kind'), html(
	'{}{}{}',
	paged_listing(
		request, '{Source,State,Accepted>,Rejected>,~Lag>,~Last record>}',
		ARRAY(
			SELECT html('
				<tr><td class="name">{}<small>{}</small><small class="bad">{}</small></td><td>{}</td><td class="n">{}</td>
				<td class="n">{}</td><td class="n wide">{}</td><td class="n wide">{}</td></tr>',
				name, concat_ws(', ', nullif(workspace_id, 'default'), kind, location || coalesce(' on ' || via_lease, '')),
				last_error, pill(state), figure(accepted), figure(rejected), crabtel.format_duration(lag), ago(last_record_at)
			)
			FROM crabtel.source_status
			JOIN crabtel.sources USING (name, kind, workspace_id)
			WHERE matches_search(request, name || ' ' || kind) AND coalesce(workspace_id = request.named_workspace, true)
			ORDER BY last_error IS NULL, name
			OFFSET rows_skipped(request) LIMIT page_size() + 1
		),
		unless_filtered(request, empty_state(
			'No sources yet', 'An admin adds a file or a stream, and crabtel follows it.',
			E'INSERT INTO crabtel.sources (name, kind, location)\n'
			'VALUES (''audit'', ''forkd_audit'', ''/var/log/forkd/audit.jsonl'');'
		))
	),
	card('Latest rejects', listing(
		'{Source,Line>,Reason,~When>}',
		ARRAY(
			SELECT html(
				'<tr><td class="name">{}<small>{}</small></td><td class="n">{}</td><td class="text">{}</td><td class="n wide">{}</td></tr>',
				source, nullif(file, source), line, reason, ago(ts)
			)
			FROM (
				SELECT * FROM crabtel.rejects WHERE coalesce(workspace_id = request.named_workspace, true) ORDER BY ts DESC LIMIT 20
			) AS newest
		),
		html('<p class="blank">{}</p>', 'No record has been rejected.'::text)
	)),
	card('Set-up', listing(
		'{Check,Finding}',
		ARRAY(
			SELECT html('<tr><td class="name">{}</td><td class="text">{}<small>{}</small></td></tr>', item, detail, hint)
			FROM crabtel.doctor()
			WHERE NOT ok
		),
		html('<p class="blank">{}</p>', 'crabtel.doctor() finds nothing wrong.'::text)
	))
));
