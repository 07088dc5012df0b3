\ir setup.psql

CREATE FUNCTION take(body text) RETURNS bigint LANGUAGE sql
RETURN (SELECT accepted FROM crabtel.ingest('crabbox', body, 'a', 'laptop'));

CREATE FUNCTION end_of(lease text) RETURNS timestamptz LANGUAGE sql
RETURN (SELECT ended_at FROM crabtel.leases WHERE id = lease);

SELECT take('[{"id": "a1", "provider": "aws"}, {"id": "a2", "provider": "aws"}]') AS taken \gset
SELECT take('[{"id": "h1", "provider": "hetzner"}]') + take('[{"id": "a1", "provider": "aws"}]') AS taken \gset
SELECT is_empty('SELECT id FROM crabtel.leases WHERE ended_at IS NOT NULL', 'what "crabbox list" prints ends no lease');

SELECT take('{"leases": [{"id": "a1"}, {"id": "h1"}]}') AS taken \gset
SELECT isnt(end_of('a2'), NULL, 'a list that is passed as whole does');

SELECT take('[
	{"id": "a1", "state": "released", "endedAt": "2026-05-07T07:00:00Z", "updatedAt": "2026-05-07T09:00:00Z"},
	{"id": "a2", "state": "failed", "endedAt": "2026-05-07T08:00:00Z"},
	{"id": "h1", "state": "active", "endedAt": "2026-05-07T08:00:00Z"},
	{"id": "bare", "state": "expired", "updatedAt": "2026-05-07T09:00:00Z"},
	{"id": "ahead", "state": "released", "endedAt": "2999-01-01T00:00:00Z"}
]') AS taken \gset
SELECT is(end_of('a1'), '2026-05-07T07:00:00Z', 'a lease ended at endedAt');
SELECT is((SELECT status_at FROM crabtel.sandboxes WHERE id = 'a1'), end_of('a1'), 'and so did its sandbox');
SELECT is(end_of('a2'), '2026-05-07T08:00:00Z', 'that corrects the time at which it left a list');
SELECT is(end_of('h1'), NULL, 'a lease that is active again has not ended');
SELECT is(end_of('bare'), '2026-05-07T09:00:00Z', 'without endedAt, updatedAt stands in');
SELECT ok(end_of('ahead') <= clock_timestamp(), 'no lease ends in the future');

SELECT * FROM finish();
ROLLBACK;
