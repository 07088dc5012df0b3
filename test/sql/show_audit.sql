-- What a person sees of the audit log, and of input that is rejected.
SET TimeZone = 'UTC';
SET DateStyle = 'ISO';
BEGIN;
SELECT crabtel.set_retention('audit_log', '1000 years') \gset

SELECT * FROM crabtel.ingest('forkd_audit', $$
2026/05/07 07:42:17 forkd listening on :9091
{"sandbox_id":"sbx-1","op":"exec","detail":"exit=2 cmd=API_TOKEN=s3cret make deploy","unix":1778139738,"ok":true}
{"sandbox_id":"sbx-1","op":"write_file","detail":"/work/a.txt","bytes":11,"unix":1778139739,"ok":true,"content":"hello world"}
2026-05-07T07:42:20.1Z stderr F {"sandbox_id":"sbx-2","op":"pause","unix":1778139740,"ok":false}
{"sandbox_id":"sbx-1","op":"exec","unix":"05/07/2026 07:42"}
{"sandbox_id":"sbx-1","op":"read_file","bytes":"1,024","unix":1778139741}
{"sandbox_id":"sbx-1","unix":1778139742}
{"sandbox_id":"sbx-1","op":"exec","detail":"cut off
sandbox_id,op,unix
$$);

SELECT ts, sandbox_id, action, detail, exit_code, bytes, ok FROM crabtel.audit_log WHERE actor_type IS NULL ORDER BY ts;
SELECT source, line, reason FROM crabtel.rejects ORDER BY line;

ROLLBACK;

\set SHOW_CONTEXT never
SELECT crabtel.ingest('forkd', '');
SELECT crabtel.ingest_file('forkd_audit', '/etc/passwd');
DELETE FROM crabtel.audit_log;
INSERT INTO crabtel.sources (name, kind, location) VALUES ('s', 'gempba', 'localhost:9000');
INSERT INTO crabtel.sources (name, kind, location, options) VALUES ('s', 'gempba', '/log', '{"timeout": 1}');
SELECT crabtel.send_control('nobody', 'pause');
