-- usage_report() groups by what was meant, or says what there is to group by.
\ir setup.psql

INSERT INTO crabtel.sandboxes (workspace_id, id, template, labels) VALUES
	('a', 'one', 'py', '{"team": "ads", "env": "x", "Env": "y"}'), ('a', 'two', 'go', '{"team": "ads"}'),
	('a', 'three', 'go', '{"team": "ads"}'), ('a', 'bare', 'go', '{}'), ('a', 'blank', NULL, '{}'),
	('a', 'left', 'c', '{"team": "a,b", "odd,name": "whole"}'), ('a', 'right', 'b,c', '{"team": "a"}'),
	('a', 'unused', NULL, '{"rare": "1"}'), ('b', 'theirs', NULL, '{"hidden": "1"}'), ('plain', 'plain', NULL, '{}');
INSERT INTO crabtel.boot_events (ts, workspace_id, sandbox_id, template, boot_ms)
SELECT now() - interval '1 min', workspace_id, id, template, 1 FROM crabtel.sandboxes WHERE id <> 'unused';

CREATE FUNCTION creates_by(group_by text, workspace text DEFAULT 'a') RETURNS text LANGUAGE sql
RETURN (
	SELECT string_agg(coalesce(key, '-') || '=' || creates, ' ' ORDER BY key COLLATE "C")
	FROM crabtel.usage_report(workspace, now() - interval '1 h', now(), group_by)
);

SELECT is(creates_by(group_by), expected, 'by ' || group_by)
FROM (VALUES
	('team,template', '"a,b",c=1 ,go=1 a,"b,c"=1 ads,go=2 ads,py=1 -=1'),
	(' Team , TEMPLATE', '"a,b",c=1 ,go=1 a,"b,c"=1 ads,go=2 ads,py=1 -=1'),
	('Team', 'a=1 a,b=1 ads=3 -=2'),
	('Env', 'y=1 -=6'),
	('odd,name', 'whole=1 -=6'),
	('rare', '-=7')
) AS cases (group_by, expected);

SELECT throws_ok(
	format('SELECT creates_by(%L)', group_by), '22023',
	format('cannot group by "%s"; the choices are: template, sandbox, Env, env, odd,name, rare, team', name)
)
FROM (VALUES ('team,hidden', 'hidden'), ('ENV,team', 'ENV'), ('', ''), ('team,', '')) AS cases (group_by, name);
SELECT throws_like($$SELECT creates_by('template,team', 'plain')$$, '%the choices are: template, sandbox', 'also without any label');
SELECT is(creates_by('tema'), '-=7', 'a single label that no sandbox has yet is no error in SQL');
SELECT is(creates_by('team', 'idle'), NULL, 'where nothing was used, nothing is misread');

SELECT throws_like(format('SELECT crabtel.portal(%L)', path || '?workspace=a&group_by=team,tema'), '%the choices are%', path)
FROM unnest('{/usage,/usage.csv}'::text[]) AS path;
SELECT matches(crabtel.portal('/usage?workspace=a&group_by=team,template'), '>ads,go<', 'the page groups by both');
SELECT matches(crabtel.portal('/usage.csv?workspace=a&group_by=team,template'), '\n"ads,go",0,0,0,2,', 'and so does the CSV');

SELECT * FROM finish();
ROLLBACK;
