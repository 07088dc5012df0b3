-- What every target finds in its database.  For "postgres --single -j": an empty line ends a statement.
CREATE EXTENSION crabtel;

CREATE FUNCTION fuzz(text) RETURNS void LANGUAGE c AS 'crabtel', 'crabtel_fuzz';

CREATE ROLE member IN ROLE crabtel_writer;

SELECT crabtel.grant_workspace('default', 'member');

INSERT INTO crabtel_private.tokens (id, member, hash, write_only)
SELECT token, 'member', crabtel_private.hash_token(token), token = 'sender' FROM unnest('{writer,sender}'::text[]) AS token;

SELECT crabtel_private.open_session(crabtel_private.hash_token('writer'), crabtel_private.hash_token('session'));

INSERT INTO crabtel.leases (id) VALUES ('lease');

INSERT INTO crabtel.runs (id, lease_id) VALUES ('run', 'lease');

-- So that the seeds' dates are never too old to be stored.
SELECT crabtel.set_retention(name, '100 years') FROM unnest('{sandbox_metrics,sandbox_events,boot_events,http_requests}'::text[]) AS name;

INSERT INTO crabtel.warehouse (url, enabled) VALUES ('http://127.0.0.1:1', false);
