-- Figures as people read them.

CREATE FUNCTION crabtel.format_bytes(bytes double precision) RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_format_bytes';
COMMENT ON FUNCTION crabtel.format_bytes IS 'A size such as 512B or 5.0GiB';

CREATE FUNCTION crabtel.format_duration(duration interval) RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_format_duration';
COMMENT ON FUNCTION crabtel.format_duration IS 'A duration such as 10h40m or 2s';

CREATE FUNCTION crabtel.sparkline(
	series double precision[], top double precision DEFAULT 0, width integer DEFAULT 60
) RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_sparkline';
COMMENT ON FUNCTION crabtel.sparkline IS
	'At most "width" bars, from 0 to "top" or the peak; NULL below two values';

CREATE FUNCTION crabtel_private.fit(content text, width integer) RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_fit';

CREATE FUNCTION crabtel_private.rfc3339(instant timestamptz) RETURNS text
LANGUAGE c IMMUTABLE STRICT PARALLEL SAFE AS 'MODULE_PATHNAME', 'crabtel_rfc3339';

CREATE FUNCTION crabtel_private.format_delta(bytes bigint) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE WHEN bytes > 0 THEN '+' ELSE '' END || crabtel.format_bytes(bytes);

-- As the Prometheus text format has it.
CREATE FUNCTION crabtel_private.label(name text, content text) RETURNS text
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN name || '="'
	|| replace(replace(replace(content, E'\\', E'\\\\'), '"', E'\\"'), E'\n', E'\\n') || '"';

GRANT EXECUTE ON FUNCTION
	crabtel.format_bytes, crabtel.format_duration, crabtel.sparkline,
	crabtel_private.fit, crabtel_private.rfc3339, crabtel_private.format_delta, crabtel_private.label
TO crabtel_reader;
