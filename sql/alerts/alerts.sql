-- Alerts: pending, firing and resolved, and their way to Alertmanager.

CREATE TABLE crabtel_private.alerts (
	name text NOT NULL,
	workspace_id text NOT NULL,
	labels jsonb NOT NULL,
	value double precision NOT NULL,
	threshold double precision NOT NULL,
	severity text NOT NULL,
	active_at timestamptz NOT NULL,
	fired_at timestamptz,
	resolved_at timestamptz
) WITH (fillfactor = 70);
CREATE INDEX alerts_open ON crabtel_private.alerts (name) WHERE resolved_at IS NULL;
CREATE INDEX alerts_resolved ON crabtel_private.alerts (workspace_id, resolved_at) WHERE resolved_at IS NOT NULL;

CALL crabtel_private.restrict_rows('crabtel_private.alerts');
SELECT pg_extension_config_dump('crabtel_private.alerts', '');

CREATE VIEW crabtel.alerts WITH (security_invoker) AS
SELECT
	name,
	CASE WHEN resolved_at IS NOT NULL THEN 'resolved' WHEN fired_at IS NOT NULL THEN 'firing' ELSE 'pending' END AS state,
	alert.severity, labels, value, alert.threshold, active_at, fired_at, resolved_at, summary, workspace_id
FROM crabtel_private.alerts AS alert
LEFT JOIN crabtel.alert_rules USING (name);
COMMENT ON VIEW crabtel.alerts IS 'Pending, firing and resolved alerts; one that clears while pending leaves no row';

-- The readings that are past a rule's threshold, or the error that their figures raise.  Nothing is written
-- here, so the subtransaction takes no id.
CREATE FUNCTION crabtel_private.try_rule(
	rule crabtel.alert_rules, instant timestamptz, workspace text, OUT breaches crabtel_private.reading[], OUT error text
)
LANGUAGE plpgsql STABLE AS $$
BEGIN
	breaches := ARRAY(
		SELECT reading
		FROM crabtel_private.readings(rule, instant, workspace) AS reading
		WHERE value <> 'NaN' AND CASE rule.comparison WHEN '>' THEN value > rule.threshold ELSE value < rule.threshold END
	);
EXCEPTION WHEN data_exception OR program_limit_exceeded OR out_of_memory OR internal_error THEN
	error := SQLERRM;
END
$$;

-- All workspaces are read at once.  Only after an error is each read alone, to find whose figures raise it.
CREATE FUNCTION crabtel_private.evaluate_rule(
	rule crabtel.alert_rules, instant timestamptz, OUT breaches crabtel_private.reading[], OUT errors jsonb
)
LANGUAGE plpgsql STABLE AS $$
DECLARE
	workspace text;
	outcome record;
BEGIN
	errors := '{}';
	IF NOT rule.enabled THEN
		RETURN;
	END IF;

	outcome := crabtel_private.try_rule(rule, instant, NULL);
	breaches := outcome.breaches;
	IF outcome.error IS NULL THEN
		RETURN;
	END IF;

	FOR workspace IN SELECT * FROM crabtel_private.workspaces_with_readings() LOOP
		outcome := crabtel_private.try_rule(rule, instant, workspace);
		breaches := breaches || outcome.breaches;
		IF outcome.error IS NOT NULL THEN
			errors[workspace] := to_jsonb(outcome.error);
		END IF;
	END LOOP;
END
$$;

-- The alerts of a workspace in which the rule fails are left as they are.
--
-- No index keeps an open alert unique, since a restore may bring one that has just been raised here.
-- Of two the older goes on.
CREATE FUNCTION crabtel_private.apply_rule(rule crabtel.alert_rules, instant timestamptz) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	breaches crabtel_private.reading[];
	errors jsonb;
BEGIN
	SELECT * INTO breaches, errors FROM crabtel_private.evaluate_rule(rule, instant);
	PERFORM crabtel_private.record_rule_errors(rule.name, errors);

	WITH breached AS (
		SELECT * FROM unnest(breaches)
	), open AS (
		SELECT
			ctid AS row_id, workspace_id, labels, fired_at,
			row_number() OVER (PARTITION BY workspace_id, labels ORDER BY active_at) > 1 AS is_twin
		FROM crabtel_private.alerts
		WHERE name = rule.name AND resolved_at IS NULL AND NOT errors ? workspace_id
	), paired AS (
		SELECT * FROM breached FULL JOIN open USING (workspace_id, labels)
	), dropped AS (
		DELETE FROM crabtel_private.alerts
		WHERE ctid = ANY (ARRAY(SELECT row_id FROM paired WHERE is_twin OR (value IS NULL AND fired_at IS NULL)))
	), moved_on AS (
		UPDATE crabtel_private.alerts AS alert
		SET value = coalesce(paired.value, alert.value),
			threshold = CASE WHEN paired.value IS NULL THEN alert.threshold ELSE rule.threshold END,
			fired_at = coalesce(alert.fired_at, CASE WHEN instant >= active_at + rule.hold THEN instant END),
			severity = CASE WHEN alert.fired_at IS NULL THEN rule.severity ELSE alert.severity END,
			resolved_at = CASE WHEN paired.value IS NULL THEN greatest(instant, alert.fired_at) END
		FROM paired
		WHERE alert.ctid = row_id AND NOT is_twin AND num_nonnulls(paired.value, paired.fired_at) > 0
	)
	INSERT INTO crabtel_private.alerts
	SELECT rule.name, workspace_id, labels, value, rule.threshold, rule.severity, instant, CASE WHEN rule.hold = '0' THEN instant END
	FROM paired
	WHERE row_id IS NULL;
END
$$;

CREATE FUNCTION crabtel.evaluate_alerts(instant timestamptz DEFAULT now()) RETURNS void
LANGUAGE plpgsql STRICT SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
	rule crabtel.alert_rules;
BEGIN
	IF NOT isfinite(instant) THEN
		RAISE invalid_parameter_value USING MESSAGE = 'the instant must be finite';
	END IF;

	FOR rule IN SELECT * FROM crabtel.alert_rules ORDER BY name LOOP
		PERFORM crabtel_private.apply_rule(rule, instant);
	END LOOP;
	PERFORM crabtel_private.record_evaluation();
END
$$;
COMMENT ON FUNCTION crabtel.evaluate_alerts IS 'Evaluate every rule, as the keeper does each crabtel.alert_interval';

CREATE TABLE crabtel.alertmanagers (
	url text PRIMARY KEY,
	token_path text,
	ca_path text,
	last_error text
);
COMMENT ON TABLE crabtel.alertmanagers IS 'Where the keeper posts the alerts of all workspaces';
COMMENT ON COLUMN crabtel.alertmanagers.last_error IS 'Why the latest post failed, if it did';

CALL crabtel_private.restrict_rows('crabtel.alertmanagers', 'false');
SELECT pg_extension_config_dump('crabtel.alertmanagers', '');

CREATE FUNCTION crabtel_private.check_alertmanager() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	PERFORM crabtel_private.check_destination('Alertmanager', NEW.url, ARRAY[NEW.token_path, NEW.ca_path]);
	RETURN NEW;
END
$$;

CREATE TRIGGER "check" BEFORE INSERT OR UPDATE OF url, token_path, ca_path ON crabtel.alertmanagers
FOR EACH ROW EXECUTE FUNCTION crabtel_private.check_alertmanager();

-- As Prometheus does, let a firing alert lapse unless it is sent again, and repeat a resolved one a while.
CREATE FUNCTION crabtel_private.alert_posts(interval_ms bigint)
RETURNS TABLE (receiver text, url text, token_path text, ca_path text, alerts text)
LANGUAGE sql STABLE
BEGIN ATOMIC
	WITH latest AS (
		SELECT DISTINCT ON (name, workspace_id, labels, severity) *
		FROM crabtel.alerts
		WHERE (state = 'firing' OR resolved_at > now() - interval '15 min') AND EXISTS (SELECT FROM crabtel.alertmanagers)
		ORDER BY name, workspace_id, labels, severity, fired_at DESC
	), message AS (
		SELECT jsonb_agg(jsonb_build_object(
			'labels', labels || jsonb_build_object('alertname', name, 'severity', severity, 'workspace', workspace_id),
			'annotations', jsonb_build_object('summary', summary, 'value', value::text, 'threshold', threshold::text),
			'startsAt', crabtel_private.rfc3339(fired_at),
			'endsAt', crabtel_private.rfc3339(coalesce(resolved_at, now() + 4 * greatest(interval_ms, 60000) * interval '1 ms'))
		))::text AS alerts
		FROM latest
	)
	SELECT url, regexp_replace(url, '(/api/v2/alerts)?/*$', '/api/v2/alerts'), token_path, ca_path, coalesce(alerts, '[]')
	FROM crabtel.alertmanagers, message;
END;

CREATE FUNCTION crabtel_private.record_post(receiver text, error text) RETURNS void
LANGUAGE sql
BEGIN ATOMIC
	UPDATE crabtel.alertmanagers SET last_error = error WHERE url = receiver AND last_error IS DISTINCT FROM error;
END;

GRANT SELECT ON crabtel.alerts TO crabtel_reader;
GRANT INSERT, UPDATE, DELETE ON crabtel.alertmanagers TO crabtel_admin;
GRANT EXECUTE ON FUNCTION crabtel.evaluate_alerts TO crabtel_admin;
