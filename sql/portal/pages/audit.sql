-- The page of the audit log.

-- A value that narrows the page down to itself.
CREATE FUNCTION filter_link(request request, name text, value text) RETURNS html
LANGUAGE sql STABLE
RETURN only_if(value IS NOT NULL, html(
	'<a class="quiet" href="{}">{}</a>', changed_query(request, jsonb_build_object(name, value)), value
));

CREATE FUNCTION audit_page(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT frame(
		request, 'Audit', 'Audit', html('<span class="note">{}</span>', request.named_workspace),
		html(
			'{}{}',
			query_form(request, '{actor,action,sandbox}', html(
				'{}{}{}<button>Filter</button>', search_field(request, 'actor', 'Actor'),
				search_field(request, 'action', 'Action'), search_field(request, 'sandbox', 'Sandbox')
			)),
			range_picker(request, span, '7d')
		),
		paged_listing(
			request, '{Time (UTC),Actor,Action,Target,~Detail}',
			ARRAY(
				SELECT html('
					<tr><td class="time">{}</td><td class="text">{}<small>{}</small></td><td class="text">{} {}</td>
					<td class="text">{}<small>{}</small></td><td class="text code wide">{}</td></tr>',
					moment(ts), coalesce(filter_link(request, 'actor', actor_id), html('{}', '-'::text)), ip,
					filter_link(request, 'action', action), only_if(NOT ok, pill('failed')),
					coalesce(sandbox_link(workspace_id, sandbox_id), html('{}', target_id)),
					concat_ws(' in ', target_type, nullif(workspace_id, 'default')),
					left(coalesce(detail, nullif(metadata, '{}')::text), 300)
				)
				FROM audit_entries(
					request, since, CASE WHEN request.query ? 'to' OR request.query ?& '{from,range}' THEN until ELSE 'infinity' END,
					rows_skipped(request), page_size() + 1
				)
			),
			unless_filtered(request, empty_state(
				'Nothing was logged in this range',
				'Changes to leases, sources, grants, tokens and retention show here, and so do audit lines that you ingest.'
			))
		)
	)
	FROM span_of(request, '7d') AS span
);
