-- OTLP as older and other senders write it, and bodies that are no export of traces.
\ir setup.psql
\ir history.psql
\ir otlp.psql

CREATE FUNCTION in_group(content text) RETURNS bytea LANGUAGE sql RETURN utf8(format('{"resourceSpans": [{%s}]}', content));

-- As over HTTP: why the body is refused, or else "accepted/rejected".
CREATE FUNCTION answer(body bytea) RETURNS text LANGUAGE plpgsql AS $$
BEGIN
	RETURN (SELECT accepted || '/' || rejected FROM crabtel_private.ingest_for_http('otlp', body, 'default', 'otlp'));
EXCEPTION WHEN data_exception THEN
	RETURN substring(SQLERRM FROM '^the body is refused: (.*)');
END
$$;

SELECT
	jsonb_build_array(jsonb_build_object('spans', ARRAY[span(1)])) AS scopes, field(2, packed_span(span(1))) AS scope,
	jsonb_build_object('attributes', key_values('{"service.name": "old"}')) AS resource,
	field(1, packed_attributes(1, key_values('{"service.name": "old"}'))) AS packed_resource \gset

CREATE TABLE shapes (shape, body) AS VALUES
	('instrumentationLibrarySpans', in_group(format('"instrumentationLibrarySpans": %s, "resource": %s', :'scopes'::text, :'resource'::text))),
	('both keys', in_group(format('"resource": %2$s, "instrumentationLibrarySpans": %1$s, "scopeSpans": %1$s', :'scopes'::text, :'resource'::text))),
	('an empty scopeSpans', in_group(format('"resource": %2$s, "scopeSpans": [], "instrumentationLibrarySpans": %1$s', :'scopes'::text, :'resource'::text))),
	('snake case and base64', utf8(format(
		'{"resource_spans": [{"resource": {"attributes": [{"key": "service.name", "value": {"string_value": "old"}}]},
			"instrumentation_library_spans": [{"instrumentation_library": {"name": "x"}, "spans": [{
				"trace_id": "q6urq6urq6urq6urq6urqw==", "span_id": "AAAAAAAAAAE=", "start_time_unix_nano": %s, "end_time_unix_nano": %s
			}]}]}]}', span(1) -> 'startTimeUnixNano', span(1) -> 'endTimeUnixNano'))),
	('field 1000', field(1, :'packed_resource' || field(1000, :'scope'))),
	('both fields', field(1, :'packed_resource' || field(2, :'scope') || field(1000, :'scope')));
SELECT is(send(body, shape), '1/0', 'takes ' || shape) FROM shapes;
SELECT bag_eq('SELECT workspace_id, trace_id, span_id, ts, duration_ms, service FROM crabtel.spans',
	$$SELECT shape, repeat('ab', 16), '0000000000000001', hours_ago(0), 1.5::float8, 'old' AS service FROM shapes$$, 'and stores the span');

SELECT is(answer(body), '0/0', 'an empty export is valid: ' || body::text)
FROM unnest(ARRAY[
	'', '{}', '{"resourceSpans": []}', in_group(''), in_group('"resource": {}, "schemaUrl": "x", "scopeSpans": [{"scope": {}, "spans": []}]'),
	field(1, ''), field(1, field(3, 'url') || field(2, field(1, field(1, 'scope'))))
]) AS body;
SELECT is(answer(in_group(format('"later": [{}], "scopeSpans": %s', :'scopes'::text))), '1/0', 'unknown parts beside spans are passed over');

SELECT alike(answer(body), reason, 'refuses ' || what)
FROM (VALUES
	('spans without a scope', in_group(format('"spans": [%s]', span(1))), 'it has no spans%'),
	('a misspelt key', in_group('"scopeSpans": [{"Spans": [{}]}]'), 'it has no spans%'),
	('metrics in JSON', '{"resourceSpans": [], "resourceMetrics": [{}]}', 'it has no spans%'),
	('spans of another format', in_group('"scopeSpans": [{"spans": [{"operationName": "x"}]}]'), 'nothing in it could be read%'),
	('an unknown field', field(1, field(7, :'scope')), 'it has no spans%'),
	('text that happens to be protobuf', 'hi', 'it is neither%'),
	('metrics in protobuf', field(1, field(2, field(2, field(1, 'load') || field(5, field(1, ''))))), 'nothing in it could be read%'),
	('logs in protobuf', field(1, field(2, field(2, fixed(1, int8send(1))))), 'nothing in it could be read%')
) AS bodies (what, body, reason);

SELECT is(rejection('otlp', convert_from(request('json', ARRAY[span(1, NULL, jsonb_build_object('startTimeUnixNano', start))]), 'UTF8')),
	'its start time is not in nanoseconds', start || ' is not taken for 1970')
FROM unnest('{1797940800,1797940800000,1797940800000000}'::text[]) AS start;

SELECT * FROM finish();
ROLLBACK;
