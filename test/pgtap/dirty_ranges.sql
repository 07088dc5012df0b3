-- What a writer tells the keeper of its rows.
\ir setup.psql
SET client_min_messages = warning;
SET timezone = 'UTC';

INSERT INTO crabtel.warehouse (url) VALUES ('http://127.0.0.1:1');
INSERT INTO crabtel.audit_log (workspace_id, ts, action)
SELECT workspace, date '1999-12-31' + at::interval, 'x'
FROM (VALUES
	('a', '23:30'), ('a', '23:10'), ('a', '23:50'), ('a', '24:10'), ('ab', '24:20'), ('b', '24:30'), ('a', '24:40')
) AS written (workspace, at);

SELECT set_eq(
	$$SELECT concat_ws(' ', workspace_id, first_ts::time, last_ts::time) FROM crabtel_private.dirty_ranges WHERE workspace_id <> '_admin'$$,
	ARRAY['a 23:10:00 23:50:00', 'a 00:10:00 00:40:00', 'ab 00:20:00 00:20:00', 'b 00:30:00 00:30:00'],
	'there is a dirty range for each workspace and hour, in whatever order rows come');

SELECT * FROM finish();
ROLLBACK;
