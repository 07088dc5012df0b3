-- API requests.

CREATE TABLE crabtel_private.http_requests (
	ts timestamptz NOT NULL,
	workspace_id text NOT NULL,
	request_id text,
	method text,
	route text,
	status integer,
	duration_ms double precision,
	actor_id text,
	ip text,
	user_agent text,
	stored_at timestamptz NOT NULL
);

CALL crabtel_private.make_log('http_requests', 'API calls, with their status and duration; append-only');

CREATE FUNCTION crabtel_private.measure_request(request crabtel_private.http_requests)
RETURNS SETOF crabtel_private.measured
LANGUAGE sql IMMUTABLE
BEGIN ATOMIC
	SELECT request.workspace_id, request.ts, measure, '', '', bin, 1::bigint, total
	FROM (VALUES
		(true, 'request', crabtel_private.bin(request.duration_ms), request.duration_ms),
		(request.status >= 500, 'request_error', NULL, NULL)
	) AS measures (applies, measure, bin, total)
	WHERE applies;
END;

CREATE FUNCTION crabtel_private.store_requests(batch crabtel_private.http_requests[]) RETURNS void
LANGUAGE plpgsql AS $$
BEGIN
	INSERT INTO crabtel_private.http_requests SELECT * FROM unnest(batch);
	PERFORM crabtel_private.add_histograms(
		ARRAY(SELECT measured FROM unnest(batch) AS request, crabtel_private.measure_request(request) AS measured)
	);
END
$$;

-- The rows as they go to the warehouse.
CREATE VIEW crabtel_private.shipped_http_requests AS
SELECT
	ts, workspace_id, stored_at, request_id, method, route, status::bigint, duration_ms, actor_id, ip, user_agent,
	crabtel_private.bin(duration_ms) AS bin
FROM crabtel_private.http_requests;
