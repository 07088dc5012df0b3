-- Whether the rules can be evaluated, and in which workspaces they cannot.

-- Neither table is dumped: the next evaluation finds out again.
CREATE TABLE crabtel_private.rule_errors (
	workspace_id text,
	name text,
	message text NOT NULL,
	PRIMARY KEY (name, workspace_id)
);
CALL crabtel_private.restrict_rows('crabtel_private.rule_errors');

CREATE TABLE crabtel_private.latest_evaluation (
	is_only_row boolean PRIMARY KEY DEFAULT true CHECK (is_only_row),
	evaluated_at timestamptz NOT NULL
);
CALL crabtel_private.restrict_rows('crabtel_private.latest_evaluation', 'true');

-- The values of "health" are those of Prometheus.
CREATE VIEW crabtel.alert_rule_status WITH (security_invoker) AS
SELECT
	name, workspace_id,
	CASE WHEN message IS NOT NULL THEN 'err' WHEN evaluated_at IS NULL THEN 'unknown' ELSE 'ok' END AS health,
	message AS last_error, evaluated_at
FROM crabtel.alert_rules AS rule
LEFT JOIN crabtel_private.rule_errors USING (name)
LEFT JOIN crabtel_private.latest_evaluation ON true
WHERE rule.enabled;
COMMENT ON VIEW crabtel.alert_rule_status IS
	'The enabled rules: a row for each of your workspaces in which one fails, or else one row without a workspace';

CREATE VIEW crabtel_private.alert_rule_checks (item, detail, hint) WITH (security_invoker) AS
SELECT
	'alert rule ' || name,
	format('it fails in workspace "%s": %s', workspace_id, last_error),
	'Mend the figures that it reads there; its alerts in that workspace stay as they are until then.'
FROM crabtel.alert_rule_status
WHERE health = 'err'
ORDER BY name, workspace_id
LIMIT 10;

-- "errors" has a message for each workspace in which the rule has failed.  The log gets only what is new.
CREATE FUNCTION crabtel_private.record_rule_errors(rule_name text, errors jsonb) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	news record;
BEGIN
	DELETE FROM crabtel_private.rule_errors WHERE name = rule_name AND message IS DISTINCT FROM errors ->> workspace_id;
	IF errors = '{}' THEN
		RETURN;
	END IF;

	FOR news IN
		INSERT INTO crabtel_private.rule_errors
		SELECT key, rule_name, value FROM jsonb_each_text(errors)
		ON CONFLICT DO NOTHING
		RETURNING workspace_id, message
	LOOP
		RAISE WARNING USING
			MESSAGE = format('alert rule %s fails in workspace "%s": %s', rule_name, news.workspace_id, news.message);
	END LOOP;
END
$$;

-- A quiet server should not use a transaction id at every interval, so an evaluation without news is seldom noted.
CREATE FUNCTION crabtel_private.record_evaluation() RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	IF pg_current_xact_id_if_assigned() IS NOT NULL
		OR EXISTS (SELECT FROM crabtel_private.rule_errors)
		OR NOT EXISTS (SELECT FROM crabtel_private.latest_evaluation WHERE evaluated_at > now() - interval '5 min')
	THEN
		INSERT INTO crabtel_private.latest_evaluation (evaluated_at) VALUES (now())
		ON CONFLICT (is_only_row) DO UPDATE SET evaluated_at = excluded.evaluated_at;
	END IF;
END
$$;

GRANT SELECT ON crabtel.alert_rule_status, crabtel_private.alert_rule_checks TO crabtel_reader;
