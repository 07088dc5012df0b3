-- Prices, and what usage comes to at them.

CREATE TABLE crabtel.prices (
	workspace_id text CONSTRAINT workspace_id_has_1_to_255_bytes CHECK (octet_length(workspace_id) BETWEEN 1 AND 255),
	meter text NOT NULL,
	unit_price numeric NOT NULL CONSTRAINT unit_price_is_0_to_1e15 CHECK (unit_price BETWEEN 0 AND 1e15),
	currency text CONSTRAINT currency_has_1_to_16_characters CHECK (length(currency) BETWEEN 1 AND 16),
	valid_from timestamptz CONSTRAINT valid_from_is_not_infinity CHECK (valid_from < 'infinity'),
	CONSTRAINT one_price_at_a_time UNIQUE NULLS NOT DISTINCT (workspace_id, meter, valid_from)
);
ALTER TABLE crabtel.prices REPLICA IDENTITY FULL;
COMMENT ON TABLE crabtel.prices IS 'What a unit of each meter costs, until that meter''s next price';
COMMENT ON COLUMN crabtel.prices.workspace_id IS 'NULL for all that have no price of their own at the time';
COMMENT ON COLUMN crabtel.prices.meter IS 'A column of usage_report()';
COMMENT ON COLUMN crabtel.prices.valid_from IS 'NULL for always';

CALL crabtel_private.restrict_rows('crabtel.prices', 'workspace_id IS NULL OR workspace_id IN (TABLE crabtel_private.my_workspaces)');
SELECT pg_extension_config_dump('crabtel.prices', '');

CREATE FUNCTION crabtel_private.check_price() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
BEGIN
	IF NEW.meter NOT IN (SELECT meter FROM crabtel_private.meters_of_usage) THEN
		RAISE check_violation USING
			MESSAGE = format('there is no meter "%s"', NEW.meter),
			HINT = (SELECT format('The meters are: %s.', string_agg(meter, ', ' ORDER BY place)) FROM crabtel_private.meters_of_usage);
	END IF;
	NEW.valid_from := nullif(NEW.valid_from, '-infinity');
	RETURN NEW;
END
$$;

CREATE TRIGGER "check" BEFORE INSERT OR UPDATE ON crabtel.prices FOR EACH ROW EXECUTE FUNCTION crabtel_private.check_price();

-- A meter's price through a range of time.
CREATE TYPE crabtel_private.rate AS (meter text, since timestamptz, until timestamptz, unit_price numeric, currency text);

CREATE FUNCTION crabtel_private.rates_within(workspace text, range tstzrange) RETURNS SETOF crabtel_private.rate
LANGUAGE sql STABLE
BEGIN ATOMIC
	WITH offered AS (
		SELECT workspace_id, meter, unit_price, currency, coalesce(valid_from, '-infinity') AS valid_from
		FROM crabtel.prices
		WHERE workspace_id = workspace OR workspace_id IS NULL
	), dated AS (
		SELECT *, lead(valid_from, 1, 'infinity') OVER (PARTITION BY meter ORDER BY valid_from) AS valid_until
		FROM offered
		WHERE workspace_id IS NOT NULL OR NOT EXISTS (
			SELECT FROM offered AS own WHERE own.workspace_id IS NOT NULL AND own.meter = offered.meter AND own.valid_from <= offered.valid_from
		)
	)
	SELECT meter, greatest(valid_from, lower(range)), least(valid_until, upper(range)), unit_price, currency
	FROM dated
	WHERE tstzrange(valid_from, valid_until) && range;
END;

CREATE TYPE crabtel_private.charge AS (
	sandbox_id text, template text, labels jsonb, meter text, unit_price numeric, currency text, units numeric
);

-- The usage is read once for all rates of one range.  Hours without a size come along with the price of vCPUs.
CREATE FUNCTION crabtel_private.charges_at(workspace text, rates crabtel_private.rate[], groups text[])
RETURNS SETOF crabtel_private.charge
LANGUAGE plpgsql STABLE AS $$
DECLARE
	stretch record;
BEGIN
	FOR stretch IN
		SELECT
			since, until, bool_or(needs_samples) AS needs_samples,
			array_agg(ROW(meter, since, until, unit_price, currency)::crabtel_private.rate) AS rates
		FROM (
			SELECT * FROM unnest(rates)
			UNION ALL SELECT 'unsized_hours', since, until, NULL, NULL FROM unnest(rates) WHERE meter = 'vcpu_hours'
		) AS wanted
		JOIN crabtel_private.meters_of_usage USING (meter)
		GROUP BY since, until
	LOOP
		RETURN QUERY
		WITH priced AS MATERIALIZED (
			SELECT meter, place, unit_price, currency FROM unnest(stretch.rates) JOIN crabtel_private.meters_of_usage USING (meter)
		)
		SELECT sandbox_id, template, labels, meter, unit_price, currency, units[place]
		FROM crabtel_private.usage_lines(workspace, stretch.since, stretch.until, groups, false, stretch.needs_samples), priced
		WHERE units[place] > 0;
	END LOOP;
END
$$;

GRANT INSERT, UPDATE, DELETE ON crabtel.prices TO crabtel_admin;
