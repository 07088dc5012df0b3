-- invoice() and close_period().
--
-- A closed period keeps its rates and its charges.  Whatever its usage at those rates then comes to differ from all
-- that has been charged for it is an adjustment, on the invoice that follows the last closed period.

-- Ranges have the one GiST operator class that needs no other extension.
CREATE TABLE crabtel.closed_periods (
	workspace_id text NOT NULL,
	since timestamptz NOT NULL,
	until timestamptz NOT NULL,
	closed_at timestamptz NOT NULL,
	rates jsonb NOT NULL,
	PRIMARY KEY (workspace_id, since),
	CONSTRAINT periods_do_not_overlap EXCLUDE USING gist (
		numrange(hashtextextended(workspace_id, 0), hashtextextended(workspace_id, 0), '[]') WITH &&, tstzrange(since, until) WITH &&
	)
);
COMMENT ON TABLE crabtel.closed_periods IS 'The ranges whose invoices close_period() has frozen';
COMMENT ON COLUMN crabtel.closed_periods.rates IS 'The prices as they were then, at which late usage is billed';

-- The periods are named by their "since".  Each charge is there twice: by sandbox, and summed over all sandboxes.
CREATE TABLE crabtel_private.closed_charges (
	billed_in timestamptz NOT NULL,
	used_in timestamptz NOT NULL,
	is_by_sandbox boolean NOT NULL,
	workspace_id text NOT NULL,
	LIKE crabtel_private.charge
);
CREATE INDEX closed_charges_by_bill ON crabtel_private.closed_charges (workspace_id, is_by_sandbox, billed_in);
CREATE INDEX closed_charges_by_use ON crabtel_private.closed_charges (workspace_id, is_by_sandbox, used_in);

CALL crabtel_private.restrict_rows('crabtel.closed_periods');
SELECT pg_extension_config_dump('crabtel.closed_periods', '');
CALL crabtel_private.restrict_rows('crabtel_private.closed_charges');
SELECT pg_extension_config_dump('crabtel_private.closed_charges', '');

-- "adjusts" is the "since" of the closed period whose usage it is, or NULL.
CREATE TYPE crabtel_private.billed_charge AS (
	adjusts timestamptz, sandbox_id text, template text, labels jsonb, meter text, unit_price numeric, currency text, units numeric
);

-- What closed periods come to now, and with the other sign what has been charged for them.  The caller adds them up.
-- Each costs as much as its own invoice did, so this looks back no more than a year.
CREATE FUNCTION crabtel_private.adjustments(workspace text, groups text[]) RETURNS SETOF crabtel_private.billed_charge
LANGUAGE plpgsql STABLE AS $$
DECLARE
	period crabtel.closed_periods;
BEGIN
	FOR period IN
		SELECT *
		FROM crabtel.closed_periods
		WHERE workspace_id = workspace AND since >= crabtel_private.cutoff('rollups', workspace)
			AND until > (SELECT max(until) - interval '1 year' FROM crabtel.closed_periods WHERE workspace_id = workspace)
	LOOP
		RETURN QUERY
		SELECT period.since, *
		FROM crabtel_private.charges_at(
			workspace, ARRAY(SELECT jsonb_populate_recordset(NULL::crabtel_private.rate, period.rates)), groups
		)
		UNION ALL
		SELECT used_in, sandbox_id, template, labels, meter, unit_price, currency, -units
		FROM crabtel_private.closed_charges
		WHERE (workspace_id, is_by_sandbox, used_in) = (workspace, coalesce('sandbox' = ANY (groups), true), period.since);
	END LOOP;
END
$$;

-- A closed period that the range only cuts through is billed afresh, and so it needs no adjustment.
CREATE FUNCTION crabtel_private.charges_within(workspace text, range tstzrange, groups text[])
RETURNS SETOF crabtel_private.billed_charge
LANGUAGE plpgsql STABLE AS $$
DECLARE
	closed record;
BEGIN
	SELECT
		coalesce(range_agg(period) FILTER (WHERE period <@ range), '{}') AS whole,
		array_agg(since) FILTER (WHERE period <@ range) AS names,
		max(until) <@ range AND NOT bool_or(period && range AND NOT period <@ range) AS is_followed
	INTO closed
	FROM crabtel.closed_periods, tstzrange(since, until) AS period
	WHERE workspace_id = workspace;

	RETURN QUERY
	SELECT nullif(used_in, billed_in), sandbox_id, template, labels, meter, unit_price, currency, units
	FROM crabtel_private.closed_charges
	WHERE workspace_id = workspace AND is_by_sandbox = coalesce('sandbox' = ANY (groups), true) AND billed_in = ANY (closed.names)
	UNION ALL
	SELECT NULL, *
	FROM crabtel_private.charges_at(
		workspace, ARRAY(SELECT crabtel_private.rates_within(workspace, part) FROM unnest(multirange(range) - closed.whole) AS part), groups
	)
	UNION ALL
	SELECT * FROM crabtel_private.adjustments(workspace, groups) WHERE closed.is_followed;
END
$$;

CREATE TYPE crabtel.invoice_line AS (
	key text,
	meter text,
	quantity numeric,
	unit_price numeric,
	amount numeric,
	currency text,
	adjusts tstzrange
);

-- A page has its own way to say it.
CREATE FUNCTION crabtel_private.warn_of_invoice(warning text, advice text) RETURNS void
LANGUAGE plpgsql STABLE AS $$
BEGIN
	IF (crabtel_private.actor()).request_id IS NULL THEN
		RAISE WARNING USING MESSAGE = warning, HINT = advice;
	END IF;
END
$$;

CREATE FUNCTION crabtel_private.invoice(workspace text, begins timestamptz, ends timestamptz, group_by text)
RETURNS SETOF crabtel.invoice_line
LANGUAGE plpgsql STABLE AS $$
DECLARE
	range CONSTANT tstzrange := tstzrange(begins, ends);
	groups CONSTANT text[] := crabtel_private.usage_groups(workspace, begins, ends, group_by, false);
	line crabtel.invoice_line;
	unsized numeric := 0;
BEGIN
	PERFORM crabtel_private.warn_of_invoice(
		format('the range has only a part of the closed period from %s to %s, which is therefore not frozen', since, until),
		'Ask for whole periods; see crabtel.closed_periods.'
	)
	FROM crabtel.closed_periods, tstzrange(since, until) AS period
	WHERE workspace_id = workspace AND period && range AND NOT period <@ range;

	FOR line IN
		SELECT
			key, meter, quantity, unit_price, trim_scale(quantity * unit_price), currency,
			(SELECT tstzrange(since, until) FROM crabtel.closed_periods WHERE (workspace_id, since) = (workspace, adjusts))
		FROM (
			SELECT crabtel_private.usage_key(groups, sandbox_id, template, labels), adjusts, meter, unit_price, currency, sum(units)
			FROM crabtel_private.charges_within(workspace, range, groups)
			GROUP BY 1, 2, 3, 4, 5
		) AS summed (key, adjusts, meter, unit_price, currency, units)
		JOIN crabtel_private.meters_of_usage USING (meter)
		CROSS JOIN trim_scale(round(units::numeric(60, 20) / units_each, 9)) AS quantity
		WHERE quantity <> 0
		ORDER BY adjusts NULLS FIRST, key, meter, currency, unit_price
	LOOP
		IF line.unit_price IS NULL THEN
			unsized := unsized + CASE WHEN line.adjusts IS NULL THEN line.quantity ELSE 0 END;
		ELSE
			RETURN NEXT line;
		END IF;
	END LOOP;

	PERFORM crabtel_private.warn_of_invoice(
		format('%s hours of sandboxes without a size are not among the vcpu_hours', unsized),
		'Find them in crabtel.sandbox_intervals(), and give their size with crabtel.describe_sandbox().'
	)
	WHERE unsized > 0;
END
$$;

CREATE FUNCTION crabtel.invoice(
	workspace_id text DEFAULT 'default',
	since timestamptz DEFAULT date_trunc('month', now(), 'UTC'),
	until timestamptz DEFAULT now(),
	group_by text DEFAULT 'template'
) RETURNS SETOF crabtel.invoice_line
LANGUAGE c STABLE AS 'MODULE_PATHNAME', 'crabtel_report';
COMMENT ON FUNCTION crabtel.invoice IS 'Usage at its prices, in exact decimals: a line for each key, meter and price';

CREATE FUNCTION crabtel.close_period(workspace_id text DEFAULT 'default', since timestamptz DEFAULT NULL, until timestamptz DEFAULT NULL)
RETURNS void
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp SET jit = off AS $$
DECLARE
	problem CONSTANT text := CASE
		WHEN (octet_length(workspace_id) BETWEEN 1 AND 255) IS NOT TRUE THEN 'workspace_id must have 1 to 255 bytes'
		WHEN (isfinite(since) AND isfinite(until)) IS NOT TRUE THEN 'since and until must be given, and finite'
		WHEN until <= since THEN 'until is not after since'
		WHEN until > clock_timestamp() THEN 'it has not ended yet'
	END;
	other crabtel.closed_periods;
BEGIN
	IF problem IS NOT NULL THEN
		RAISE invalid_parameter_value USING MESSAGE = 'cannot close the period: ' || problem;
	END IF;

	-- Only closings wait for this.
	LOCK crabtel.closed_periods IN SHARE UPDATE EXCLUSIVE MODE;
	SELECT * INTO other
	FROM crabtel.closed_periods AS known
	WHERE known.workspace_id = close_period.workspace_id AND known.since < close_period.until AND known.until > close_period.since;
	IF (other.since, other.until) = (since, until) THEN
		RETURN;
	ELSIF FOUND THEN
		RAISE exclusion_violation USING
			MESSAGE = format('cannot close the period: it overlaps the closed one from %s to %s', other.since, other.until);
	END IF;

	-- One statement, so that rates and charges are of one snapshot.
	WITH closed AS (
		INSERT INTO crabtel.closed_periods
		SELECT close_period.workspace_id, close_period.since, close_period.until, now(), coalesce(jsonb_agg(rate), '[]')
		FROM crabtel_private.rates_within(close_period.workspace_id, tstzrange(close_period.since, close_period.until)) AS rate
	)
	INSERT INTO crabtel_private.closed_charges
	SELECT
		since, coalesce(adjusts, since), grouping(sandbox_id) = 0, close_period.workspace_id, sandbox_id, template, labels, meter,
		unit_price, currency, sum(units)
	FROM crabtel_private.charges_within(close_period.workspace_id, tstzrange(since, until), NULL)
	GROUP BY adjusts, template, labels, meter, unit_price, currency, ROLLUP (sandbox_id)
	HAVING sum(units) <> 0;
END
$$;
COMMENT ON FUNCTION crabtel.close_period IS 'Freeze a range''s invoice; what comes late for it is an adjustment on the next';

GRANT EXECUTE ON FUNCTION crabtel.invoice TO crabtel_reader;
GRANT EXECUTE ON FUNCTION crabtel.close_period TO crabtel_admin;
