-- The parts that pages are made of.  src/render/html.c says why users' text cannot become markup.

CREATE DOMAIN html AS text;

CREATE FUNCTION html(template text, VARIADIC "any") RETURNS html
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_html';

CREATE FUNCTION figure(value double precision, unit text DEFAULT '') RETURNS text
LANGUAGE c IMMUTABLE AS 'MODULE_PATHNAME', 'crabtel_figure';

CREATE FUNCTION query_string(query jsonb) RETURNS text
LANGUAGE c STABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_query_string';

CREATE FUNCTION chart(
	times timestamptz[], unit text, name text, series float8[],
	second_name text DEFAULT NULL, second_series float8[] DEFAULT NULL,
	third_name text DEFAULT NULL, third_series float8[] DEFAULT NULL,
	span span DEFAULT NULL, top float8 DEFAULT NULL, bars boolean DEFAULT false
) RETURNS html
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_chart';

CREATE FUNCTION spark(times timestamptz[], series float8[], top float8) RETURNS html
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_spark';

-- A CASE without an ELSE would be text, and be escaped.
CREATE FUNCTION only_if(condition boolean, content html) RETURNS html
LANGUAGE sql IMMUTABLE
RETURN CASE WHEN condition THEN content ELSE NULL::html END;

CREATE FUNCTION ago(instant timestamptz) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(substring(
	CASE
		WHEN NOT isfinite(instant) THEN NULL
		WHEN instant < now() - interval '48 h' THEN extract(day FROM now() - instant)::text || 'd'
		ELSE crabtel.format_duration(now() - instant)
	END
	FROM '^\d+[a-z]'
) || ' ago', '-');

CREATE FUNCTION moment(instant timestamptz) RETURNS text
LANGUAGE sql STABLE
RETURN coalesce(to_char(instant AT TIME ZONE 'UTC', 'YYYY-MM-DD HH24:MI:SS'), '-');

CREATE FUNCTION tone(label text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN coalesce(
	'{
		"live": "good", "active": "good", "running": "good", "succeeded": "good", "following": "good",
		"connected": "good", "polling": "good", "resolved": "good", "working": "good", "ok": "good", "on": "good",
		"stale": "warn", "memory": "warn", "disk": "warn", "load": "warn", "straggling": "warn",
		"waiting": "warn", "oversubscribed": "warn", "spans": "warn", "pending": "warn",
		"error:": "bad", "failed": "bad", "exit": "bad", "silent": "bad", "retrying": "bad", "blocked": "bad",
		"stopped": "bad", "firing": "bad", "lost": "bad", "OOM": "bad"
	}'::jsonb ->> split_part(label, ' ', 1),
	'plain'
);

-- Its colour goes by its first word.
CREATE FUNCTION pill(label text) RETURNS html
LANGUAGE sql STABLE
RETURN only_if(label IS NOT NULL, html('<span class="pill {}">{}</span> ', tone(label), label));

CREATE FUNCTION pill_row(labels text[]) RETURNS html
LANGUAGE sql STABLE
RETURN html('{}', ARRAY(SELECT pill(label) FROM unnest(labels) AS label));

CREATE FUNCTION tile(label text, value text, note text DEFAULT NULL) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<div class="tile"><dt>{}</dt><dd>{}</dd><dd class="note">{}</dd></div>', label, coalesce(value, '-'), note
);

CREATE FUNCTION tiles(VARIADIC items html[]) RETURNS html
LANGUAGE sql STABLE
RETURN html('<dl class="tiles">{}</dl>', items);

CREATE FUNCTION card(title text, content html) RETURNS html
LANGUAGE sql STABLE
RETURN html('<section class="card"><h2>{}</h2>{}</section>', title, content);

CREATE FUNCTION chart_card(title text, chart html, otherwise text DEFAULT 'Nothing was measured in this range.')
RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<section class="card chart"><h2>{}</h2>{}</section>',
	title, coalesce(chart, html('<p class="blank">{}</p>', otherwise))
);

CREATE FUNCTION grid(VARIADIC items html[]) RETURNS html
LANGUAGE sql STABLE
RETURN html('<div class="cards">{}</div>', items);

-- What is not there, and what to do next.
CREATE FUNCTION empty_state(title text, advice text, example text DEFAULT NULL) RETURNS html
LANGUAGE sql STABLE
RETURN html(
	'<div class="empty"><strong>{}</strong><p>{}</p>{}</div>',
	title, advice, only_if(example IS NOT NULL, html('<pre>{}</pre>', example))
);

CREATE FUNCTION notice(message text) RETURNS html
LANGUAGE sql STABLE
RETURN only_if(message IS NOT NULL, html('<p class="notice" role="alert">{}</p>', message));

-- A heading that ends in ">" is that of a column of numbers, and one that begins with "~" is
-- hidden on a phone.  The cells have the classes "n" and "wide" for that.
CREATE FUNCTION listing(headings text[], body html[], otherwise html) RETURNS html
LANGUAGE sql STABLE
RETURN CASE WHEN cardinality(body) = 0 THEN otherwise ELSE html(
	'<div class="scroll"><table><thead><tr>{}</tr></thead><tbody>{}</tbody></table></div>',
	ARRAY(
		SELECT html(
			'<th class="{} {}">{}</th>', CASE WHEN heading LIKE '%>' THEN 'n' END,
			CASE WHEN heading LIKE '~%' THEN 'wide' END, btrim(heading, '~>')
		)
		FROM unnest(headings) AS heading
	),
	body
) END;

-- "share" is from 0 to 1.
CREATE FUNCTION bar(share double precision, is_high boolean DEFAULT false) RETURNS html
LANGUAGE sql STABLE
RETURN only_if(share IS NOT NULL, html(
	'<svg class="meter {}" aria-hidden="true"><rect width="{}%" height="100%"/></svg>',
	CASE WHEN is_high THEN 'high' END, round(1000 * least(share, 1)) / 10
));

-- Names and values in turn.  A name without a value is left out.
CREATE FUNCTION facts(VARIADIC pairs text[]) RETURNS html
LANGUAGE sql STABLE
RETURN html('<dl class="facts">{}</dl>', ARRAY(
	SELECT html('<div><dt>{}</dt><dd>{}</dd></div>', pairs[place], pairs[place + 1])
	FROM generate_series(1, cardinality(pairs), 2) AS place
	WHERE pairs[place + 1] <> ''
));

CREATE FUNCTION label_list(labels jsonb) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN (SELECT string_agg(key || '=' || left(value, 200), ', ' ORDER BY key) FROM jsonb_each_text(labels));

CREATE FUNCTION sandbox_link(workspace text, sandbox text, scope text DEFAULT NULL) RETURNS html
LANGUAGE sql STABLE
RETURN only_if(sandbox IS NOT NULL, html(
	'<a href="/sandboxes/{/}?workspace={/}{}">{}</a>', sandbox, workspace, '&scope=' || nullif(scope, 'node'), sandbox
));
