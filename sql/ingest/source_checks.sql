-- What a source's location and options may be.  No message quotes them: they may hold a secret by mistake.

CREATE FUNCTION crabtel_private.is_polled(kind text) RETURNS boolean
LANGUAGE c IMMUTABLE STRICT AS 'MODULE_PATHNAME', 'crabtel_is_polled';

-- {scheme, host, port} of a URL, or NULL.  There is no room for a user or a password.
CREATE FUNCTION crabtel_private.url_endpoint(url text) RETURNS text[]
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN regexp_match(url, '^(tcp|https?)://([A-Za-z0-9_.-]{1,253}|\[[0-9A-Fa-f:.]+\])(?::([0-9]{1,5}))?(?:[/?][!-"$-~]*)?$');

CREATE FUNCTION crabtel_private.url_port(url text) RETURNS integer
LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN coalesce(
	(crabtel_private.url_endpoint(url))[3]::integer,
	CASE (crabtel_private.url_endpoint(url))[1] WHEN 'http' THEN 80 WHEN 'https' THEN 443 END
);

-- Returns what is wrong, as the end of a sentence, or NULL.
CREATE FUNCTION crabtel_private.http_url_problem(url text) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN url ~ '^[a-z]+://[^/?]*@' THEN 'has a user or a password; put a bearer token in a file, and name that as token_path'
	WHEN octet_length(url) > 2048 THEN 'is longer than 2,048 bytes'
	WHEN (url LIKE 'http%' AND crabtel_private.url_port(url) BETWEEN 1 AND 65535) IS NOT TRUE THEN 'is not an http:// or https:// URL'
	WHEN url ~* '[?&][a-z_-]*(token|password|secret|api_?key)=' THEN
		'has a credential in its query; put a bearer token in a file, and name that as token_path'
	WHEN url ~* '/v1/+sandboxes/+[^/?]' THEN 'is about one sandbox, and asking would wake it'
END;

CREATE FUNCTION crabtel_private.location_problem(source crabtel.sources) RETURNS text
LANGUAGE sql IMMUTABLE
RETURN CASE
	WHEN source.location LIKE '/%' THEN CASE
		WHEN source.location ~ '/\.\.(/|$)|/$|[\r\n]' OR octet_length(source.location) > 1024 THEN
			'is not a plain path to files; name a file or a glob such as /var/log/forkd/*.jsonl, without "..", in up to 1,024 bytes'
		WHEN crabtel_private.is_polled(source.kind) AND (source.via_lease IS NOT NULL OR source.location ~ '[*?[]') THEN
			'is not a URL, or one file on the database host, as this kind needs'
	END
	WHEN NOT crabtel_private.is_polled(source.kind) THEN CASE
		WHEN (source.location ~ '^tcp://[^/?]*/?$' AND crabtel_private.url_port(source.location) BETWEEN 1 AND 65535) IS NOT TRUE
			THEN 'is neither an absolute path nor tcp://host:port'
	END
	WHEN source.kind <> 'prometheus' AND source.location ~ '[?&](limit|continue|watch)=' THEN
		'sets limit, continue or watch, so a part of the list could be taken for all of it'
	ELSE crabtel_private.http_url_problem(source.location)
END;

-- The options of sources.  NULL "kinds" means every polled kind, and 'followed' every kind that reads a file
-- or a stream.  "names" are the {placeholders} that a path may contain.
CREATE VIEW crabtel_private.source_options (name, type, kinds, names) AS
VALUES
	('idle_timeout', 'interval', '{followed}'::text[], NULL::text[]),
	('timeout', 'interval', NULL, NULL),
	('max_bytes', 'size', NULL, NULL),
	('token_path', 'path', NULL, '{}'),
	('ca_path', 'path', NULL, '{}'),
	('series_limit', 'count', '{prometheus}', NULL),
	('follow_workspaces', 'boolean', '{pandastack}', NULL),
	('allowed_networks', 'networks', '{crabbox,mitos}', NULL),
	('ssh_key_path', 'path', '{crabbox}', '{id,slug}'),
	('ssh_known_hosts_path', 'path', '{crabbox}', '{id,slug}'),
	('sandbox_token_path', 'path', '{mitos,forkd_metering,forkd_vitals}', '{id,name,namespace}');

CREATE FUNCTION crabtel_private.allowed_networks(options jsonb) RETURNS cidr[]
LANGUAGE sql IMMUTABLE
RETURN ARRAY(SELECT (network #>> '{}')::cidr FROM jsonb_path_query(options, '$.allowed_networks[*]') AS network);

CREATE FUNCTION crabtel_private.option_problem(option crabtel_private.source_options, options jsonb) RETURNS text
LANGUAGE plpgsql IMMUTABLE AS $$
DECLARE
	given CONSTANT text := options ->> option.name;
	is_right boolean;
BEGIN
	BEGIN
		is_right := CASE option.type
			WHEN 'path' THEN regexp_replace(given, '\{(' || array_to_string(option.names, '|') || ')\}', '', 'g') ~ '^/[^{}]*$'
			WHEN 'boolean' THEN given IN ('true', 'false')
			WHEN 'networks' THEN array_position(crabtel_private.allowed_networks(options), NULL) IS NULL
		END;
		IF option.type = 'interval' THEN
			is_right := given::interval BETWEEN '100 ms' AND '1 day';
		ELSIF option.type = 'size' THEN
			is_right := pg_size_bytes(given) BETWEEN 1 AND pg_size_bytes('128 MB');
		ELSIF option.type = 'count' THEN
			is_right := given::integer BETWEEN 1 AND 1000000;
		END IF;
	EXCEPTION WHEN data_exception THEN
		is_right := false;
	END;

	RETURN CASE WHEN is_right IS NOT TRUE THEN CASE option.type
		WHEN 'interval' THEN 'is not between 100 ms and 1 day'
		WHEN 'size' THEN 'is not a size up to 128 MB'
		WHEN 'count' THEN 'is not a whole number from 1 to 1000000'
		WHEN 'boolean' THEN 'is not true or false'
		WHEN 'networks' THEN 'is not a list of ranges such as ["10.0.0.0/8"]'
		ELSE 'is not an absolute path' || coalesce(
			' in which only {' || nullif(array_to_string(option.names, '}, {'), '') || '} stand for names', ''
		)
	END END;
END
$$;

CREATE FUNCTION crabtel_private.check_options(source crabtel.sources) RETURNS void
LANGUAGE plpgsql STABLE AS $$
DECLARE
	is_polled CONSTANT boolean := crabtel_private.is_polled(source.kind);
	known CONSTANT text[] := ARRAY(
		SELECT name
		FROM crabtel_private.source_options
		WHERE coalesce(CASE WHEN is_polled THEN source.kind ELSE 'followed' END = ANY (kinds), is_polled)
	);
	problem text;
BEGIN
	IF source.options - known <> '{}' THEN
		RAISE check_violation USING
			MESSAGE = format(
				'source "%s" has the unknown option "%s"',
				source.name, (SELECT min(key) FROM jsonb_object_keys(source.options - known) AS key)
			),
			HINT = format('The options of its kind are: %s.', array_to_string(known, ', '));
	END IF;

	SELECT min(format('%s of source "%s" ', name, source.name) || crabtel_private.option_problem(option, source.options))
	INTO problem
	FROM crabtel_private.source_options AS option
	WHERE source.options ? name;
	IF problem IS NOT NULL THEN
		RAISE check_violation USING MESSAGE = problem;
	END IF;
END
$$;

CREATE FUNCTION crabtel_private.check_source() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $$
DECLARE
	problem CONSTANT text := crabtel_private.location_problem(NEW);
BEGIN
	PERFORM crabtel_private.is_polled(NEW.kind);
	NEW.options := coalesce(NEW.options, '{}');
	IF problem IS NOT NULL THEN
		RAISE check_violation USING MESSAGE = format('location of source "%s" %s', NEW.name, problem);
	ELSIF jsonb_typeof(NEW.options) = 'object' THEN
		PERFORM crabtel_private.check_options(NEW);
	END IF;

	IF TG_OP = 'INSERT' AND crabtel_private.is_restoring() THEN
		PERFORM crabtel_private.note_restore(NEW.id);
	END IF;
	RETURN NEW;
END
$$;

CREATE TRIGGER "check" BEFORE INSERT OR UPDATE ON crabtel.sources
FOR EACH ROW EXECUTE FUNCTION crabtel_private.check_source();

-- Check the URL and the files of a destination that crabtel posts to.
CREATE FUNCTION crabtel_private.check_destination(what text, url text, files text[]) RETURNS void
LANGUAGE plpgsql AS $$
DECLARE
	problem CONSTANT text := CASE
		WHEN url ~ '[?@]' THEN 'has a user or a query; credentials go in a file'
		WHEN '/' <> ANY (SELECT left(file, 1) FROM unnest(files) AS file) THEN 'comes with a file that is not an absolute path'
		ELSE crabtel_private.http_url_problem(url)
	END;
BEGIN
	IF problem IS NOT NULL THEN
		RAISE check_violation USING MESSAGE = format('url of the %s %s', what, problem);
	END IF;
END
$$;
