-- What the reports are made from.
--
-- crabtel_report() checks a public function's arguments and workspace, and calls the private one of the
-- same name as the owner: so those, and all here, must keep to that workspace.
--
-- With "fleet", three reports take the same figures from the warehouse.
-- A quantile is the first bin by which that share of the values has been seen.

-- The first hour of which a measure's log has lost nothing.
CREATE FUNCTION crabtel_private.raw_begins(workspace text, measure text) RETURNS timestamptz
LANGUAGE plpgsql STABLE AS $$
BEGIN
	RETURN (
		SELECT coalesce(crabtel_private.hour_of(max(ts)) + interval '1 hour', '-infinity')
		FROM crabtel_private.horizons
		WHERE workspace_id = workspace AND log = CASE
			WHEN measure IN ('request', 'request_error') THEN 'http_requests'
			WHEN measure = 'failure' THEN 'sandbox_events'
			ELSE 'boot_events'
		END
	);
END
$$;

CREATE FUNCTION crabtel_private.measured_in_logs(workspace text, since timestamptz, until timestamptz, measures text[])
RETURNS SETOF crabtel_private.measured
LANGUAGE plpgsql STABLE AS $$
BEGIN
	IF since >= until THEN
		RETURN;
	END IF;

	RETURN QUERY
	SELECT *
	FROM (
		SELECT measured.*
		FROM crabtel_private.boot_events AS boot, crabtel_private.measure_boot(boot) AS measured
		WHERE boot.workspace_id = workspace AND boot.ts < until
			AND boot.ts >= (SELECT greatest(since, crabtel_private.raw_begins(workspace, 'boot')))
		UNION ALL
		SELECT measured.*
		FROM crabtel_private.sandbox_events AS event, crabtel_private.measure_event(event) AS measured
		WHERE 'failure' = ANY (measures) AND event.workspace_id = workspace AND event.ts < until
			AND event.ts >= (SELECT greatest(since, crabtel_private.raw_begins(workspace, 'failure')))
		UNION ALL
		SELECT measured.*
		FROM crabtel_private.http_requests AS request, crabtel_private.measure_request(request) AS measured
		WHERE 'request' = ANY (measures) AND request.workspace_id = workspace AND request.ts < until
			AND request.ts >= (SELECT greatest(since, crabtel_private.raw_begins(workspace, 'request')))
	) AS logged
	WHERE measure = ANY (measures);
END
$$;

-- Whole hours come from the hourly histograms, if "by_hour", and the rest from the logs as far as they reach.
CREATE FUNCTION crabtel_private.measured_between(
	workspace text, since timestamptz, until timestamptz, measures text[], by_hour boolean DEFAULT true
) RETURNS SETOF crabtel_private.measured
LANGUAGE plpgsql STABLE AS $$
DECLARE
	whole_from timestamptz := until;
	whole_until timestamptz := until;
BEGIN
	IF by_hour THEN
		whole_from := least(crabtel_private.hour_of(since + interval '3599.999999 s'), until);
		whole_until := greatest(crabtel_private.hour_of(until), whole_from);
	END IF;

	RETURN QUERY
	SELECT measured.*
	FROM crabtel_private.tallies AS hourly, crabtel_private.bins_of(hourly) AS measured
	WHERE hourly.workspace_id = workspace AND hourly.measure = ANY (measures)
		AND hour >= crabtel_private.hour_of(since) AND hour > '-infinity' AND hour < until
		AND first_ts >= since AND first_ts < until
		AND CASE
			WHEN hour >= whole_from AND hour < whole_until THEN true
			ELSE hour < crabtel_private.raw_begins(workspace, hourly.measure)
		END;

	RETURN QUERY SELECT * FROM crabtel_private.measured_in_logs(workspace, since, whole_from, measures);
	RETURN QUERY SELECT * FROM crabtel_private.measured_in_logs(workspace, whole_until, until, measures);
END
$$;
