-- What every page has around it, and the controls that several share.

CREATE FUNCTION assets() RETURNS html
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_assets';

CREATE FUNCTION document(title text, body html) RETURNS html
LANGUAGE sql STABLE
RETURN html('<!doctype html><html lang="en"><head><meta charset="utf-8">
	<meta name="viewport" content="width=device-width, initial-scale=1">
	<title>{} &middot; crabtel</title>
	<link rel="icon" href="data:image/svg+xml;base64,{}">{}</head><body>{}</body></html>',
	title,
	'PHN2ZyB4bWxucz0iaHR0cDovL3d3dy53My5vcmcvMjAwMC9zdmciIHZpZXdCb3g9IjAgMCAyNCAyNCI+PHJlY3Qgd2lkdGg9IjI0IiBoZWlnaHQ9'
	'IjI0IiByeD0iNiIgZmlsbD0iI2U4NTkwYyIvPjxwYXRoIGQ9Ik00IDEzaDRsMi02IDQgMTAgMi00aDQiIGZpbGw9Im5vbmUiIHN0cm9rZT0iI2Zm'
	'ZiIgc3Ryb2tlLXdpZHRoPSIyIi8+PC9zdmc+'::text,
	assets(), body
);

CREATE FUNCTION brand() RETURNS html
LANGUAGE sql IMMUTABLE
RETURN '<a class="brand" href="/portal"><svg viewBox="0 0 24 24" aria-hidden="true">'
	'<rect width="24" height="24" rx="6"/><path d="M4 13h4l2-6 4 10 2-4h4"/></svg>crabtel</a>'::html;

-- The script refreshes what is marked data-live, and leaves the controls as the reader has set them.
CREATE FUNCTION frame(request request, section text, title text, badges html, controls html, content html)
RETURNS html
LANGUAGE sql STABLE
RETURN document(title, html('
	<header class="top">{}<nav aria-label="Sections">{}</nav>
		<div class="user"><span class="who">{}</span>
			<button type="button" id="theme" title="Light or dark" aria-label="Light or dark">&#9680;</button>
			<form method="post" action="/logout"><button>Log out</button></form></div>
	</header>
	<main>
		<div class="head"><div class="title"><h1>{}</h1><div data-live>{}</div></div>
			<div class="controls">{}</div></div>
		<div class="content" data-live>{}{}</div>
	</main>
	<footer><span data-live>Updated {} UTC</span> <span id="trouble" role="status"></span></footer>',
	brand(),
	ARRAY(
		SELECT html(
			'<a href="{}{}" aria-current="{}">{}</a>',
			path, query_string(jsonb_build_object('workspace', request.named_workspace)),
			CASE WHEN name = section THEN 'page' ELSE 'false' END, name
		)
		FROM unnest(
			'{Fleet,Runs,Jobs,Sandboxes,Observability,Usage,Boots,Nodes,Traces,Alerts,Audit,Sources}'::text[],
			'{/portal,/portal/runs,/portal/jobs,/sandboxes,/observability,/usage,/stats,/portal/nodes,/portal/traces,/portal/alerts,/audit,/portal/sources}'::text[]
		) AS sections (name, path)
	),
	current_user, title, badges, controls, notice(request.warning), content, moment(now())
));

-- This page's query, with changes.  A null takes a parameter out.
CREATE FUNCTION changed_query(request request, changes jsonb) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(nullif(query_string((request.query - '{page,token}'::text[]) || changes), ''), '?');

-- A form that changes some parameters and keeps the others.
CREATE FUNCTION query_form(request request, own_names text[], fields html) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<form>{}{}</form>',
	ARRAY(
		SELECT html('<input type="hidden" name="{}" value="{}">', key, value)
		FROM jsonb_each_text(request.query - own_names - '{page,token}'::text[])
	),
	fields
);

CREATE FUNCTION search_field(request request, name text, hint text) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<input type="search" name="{}" value="{}" placeholder="{}" aria-label="{}">',
	name, request.query ->> name, hint, hint
);

CREATE FUNCTION search_form(request request, hint text) RETURNS html
LANGUAGE sql STABLE
RETURN query_form(request, '{q}', search_field(request, 'q', hint));

CREATE FUNCTION matches_search(request request, content text) RETURNS boolean
LANGUAGE sql STABLE
RETURN CASE WHEN request.query ? 'q' THEN strpos(lower(content), lower(btrim(request.query ->> 'q'))) > 0 ELSE true END;

-- Links that set one parameter, and take out some others.
CREATE FUNCTION choices(request request, name text, options text[], chosen text, cleared jsonb DEFAULT '{}')
RETURNS html
LANGUAGE sql STABLE
RETURN html('<div class="choices" role="group" aria-label="{}">{}</div>', name, ARRAY(
	SELECT html(
		'<a href="{}" aria-current="{}">{}</a>',
		changed_query(request, cleared || jsonb_build_object(name, option)), ((option = chosen) IS TRUE)::text, option
	)
	FROM unnest(options) AS option
));

CREATE FUNCTION range_picker(request request, span span, usual_range text) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'{}<details class="dates"><summary>{}</summary>{}</details>',
	choices(
		request, 'range', '{15m,1h,6h,24h,7d,30d,90d}',
		CASE WHEN NOT request.query ?| '{from,to}' THEN coalesce(request.query ->> 'range', usual_range) END,
		'{"from": null, "to": null, "step": null}'
	),
	CASE WHEN request.query ?| '{from,to}' THEN left(moment(span.since), 16) || ' to ' || left(moment(span.until), 16)
		ELSE 'Dates'
	END,
	query_form(request, '{from,to,range,step}', html('
		<label>From (UTC)<input type="datetime-local" name="from" value="{}" required></label>
		<label>To (UTC)<input type="datetime-local" name="to" value="{}" required></label>
		<button class="primary">Show</button>',
		replace(left(moment(span.since), 16), ' ', 'T'), replace(left(moment(span.until), 16), ' ', 'T')
	))
);

CREATE FUNCTION scope_picker(request request) RETURNS html
LANGUAGE sql STABLE
RETURN only_if(has_warehouse(), choices(request, 'scope', '{node,fleet}', coalesce(request.query ->> 'scope', 'node')));

-- An admin has every workspace, and is offered those that have sandboxes.
CREATE FUNCTION workspace_picker(request request) RETURNS html
LANGUAGE sql STABLE
RETURN (
	WITH RECURSIVE used (name) AS (
		SELECT min(workspace_id) FROM crabtel.sandboxes WHERE is_admin()
		UNION ALL
		SELECT (SELECT min(workspace_id) FROM crabtel.sandboxes WHERE workspace_id > name) FROM used WHERE name IS NOT NULL
	), offered (name) AS (
		(SELECT name FROM used WHERE name IS NOT NULL LIMIT 500)
		UNION SELECT workspace_id FROM crabtel.workspace_grants
		UNION SELECT request.workspace_id
	)
	SELECT only_if(count(*) > 1, query_form(request, '{workspace,workspace_id}', html(
		'<select name="workspace" aria-label="Workspace">{}</select><noscript><button>Show</button></noscript>',
		array_agg(
			html('<option value="{}" {}>{}</option>', name, CASE WHEN name = request.workspace_id THEN 'selected' END, name)
			ORDER BY name
		)
	)))
	FROM offered
);

CREATE FUNCTION workspace_frame(
	request request, section text, span span, usual_range text, controls html, content html
) RETURNS html
LANGUAGE sql STABLE
RETURN frame(
	request, section, section, html('<span class="note">{}</span>', request.workspace_id),
	html('{}{}{}', workspace_picker(request), controls, range_picker(request, span, usual_range)), content
);

CREATE FUNCTION page_size() RETURNS integer
LANGUAGE sql IMMUTABLE
RETURN 50;

-- The rows before the page that is asked for.
CREATE FUNCTION rows_skipped(request request) RETURNS integer
LANGUAGE sql IMMUTABLE
RETURN (greatest(count_parameter(request, 'page', 1, 100000), 1) - 1) * page_size();

-- "body" has one row more than a page if there is a next one.
CREATE FUNCTION paged_listing(request request, headings text[], body html[], otherwise html) RETURNS html
LANGUAGE sql STABLE
RETURN (
	SELECT html(
		'<section class="card">{}{}</section>',
		listing(headings, body[:page_size()], otherwise),
		only_if(page > 1 OR cardinality(body) > page_size(), html(
			'<div class="pager">{}<span>Page {}</span>{}</div>',
			only_if(page > 1, html(
				'<a rel="prev" href="{}">Previous</a>', changed_query(request, jsonb_build_object('page', (page - 1)::text))
			)),
			page,
			only_if(cardinality(body) > page_size(), html(
				'<a rel="next" href="{}">Next</a>', changed_query(request, jsonb_build_object('page', (page + 1)::text))
			))
		))
	)
	FROM CAST(rows_skipped(request) / page_size() + 1 AS integer) AS page
);

-- For a listing that the query has narrowed down to nothing.
CREATE FUNCTION unless_filtered(request request, nothing_yet html) RETURNS html
LANGUAGE sql STABLE
RETURN CASE
	WHEN request.query ?| '{q,page,show,state,actor,action,sandbox}'
		THEN empty_state('Nothing matches', 'Clear the search or the filters, or go back a page.')
	ELSE nothing_yet
END;

-- For the listener, which calls this as a superuser: so it reads no table.
CREATE FUNCTION refusal_page(status bigint, message text, next text, has_tried boolean) RETURNS html
LANGUAGE sql STABLE
RETURN document(
	CASE status WHEN 401 THEN 'Log in' ELSE 'Error ' || status::text END,
	html('<main class="gate">{}<section class="card">{}</section></main>', brand(), CASE status
		WHEN 401 THEN html('
			<h1>Log in</h1>{}
			<form method="post" action="/login"><input type="hidden" name="next" value="{}">
				<label>Token<input type="password" name="token" autocomplete="current-password" required autofocus></label>
				<button class="primary">Log in</button></form>
			<p>An admin makes one in psql:</p><pre>SELECT crabtel.create_token(&#39;a_role&#39;);</pre>',
			notice(CASE WHEN has_tried THEN 'That token is unknown, revoked or expired.' END), next
		)
		ELSE html(
			'<h1>{}</h1><p>{}</p><p><a href="/portal">Back to the fleet</a></p>',
			CASE
				WHEN status = 403 THEN 'Not allowed' WHEN status = 404 THEN 'Not found'
				WHEN status < 500 THEN 'That request makes no sense' WHEN status = 503 THEN 'Try again in a moment'
				ELSE 'Something went wrong'
			END,
			message
		)
	END)
);
