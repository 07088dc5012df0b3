\ir setup.psql

CREATE FUNCTION stored_detail(given text) RETURNS text LANGUAGE sql AS $$
	INSERT INTO crabtel.audit_log (action, detail) VALUES ('exec', given) RETURNING detail
$$;

SELECT is(stored_detail(replace(command, '%', 'hunter2Secret')), replace(command, '%', '***'), 'masks ' || command)
FROM unnest(ARRAY[
	'curl -H "Authorization: Bearer %" https://api.example', $$curl -H 'X-Api-Key: %' host$$, 'x bearer % y',
	'curl -H "Authorization:Basic %"', 'git clone https://me:%@git.example/repo', 'psql postgres://u:%@db:5432/d',
	'GITHUB_TOKEN=% make', 'export AWS_SECRET_ACCESS_KEY=%; run', 'PGPASSWORD=% psql', 'KEY=% run',
	'SECRET_KEY_BASE="%" rails', 'run --password=% --verbose', 'run --api-key % -v', 'run --token %',
	'curl "https://x.example/?access_token=%&page=2"', $$curl -d '{"password": "%", "user": "me"}'$$,
	'sh -c "curl -d \"{\"apiKey\":\"%\"}\""', 'java -Ddb.password=% App', 'curl -u me:% host',
	'mysql -uroot -p% shop', 'docker login -u me -p % registry', 'exit=1 cmd=TOKEN=% x'
]) AS command;

SELECT is(stored_detail($$PASSWORD='two words' run$$), $$PASSWORD='***' run$$, 'masks a quoted value whole');
SELECT is(stored_detail('https://me:p@ss@host/'), 'https://me:***@host/', 'masks a password with an @');
SELECT is(stored_detail('gh auth ghp_' || repeat('a1', 18)), 'gh auth ***', 'masks a token by its prefix');
SELECT is(stored_detail('https://me:hunt ...(truncated)'), 'https://me:*** ...(truncated)',
	'masks a password whose @ the sender cut off');
SELECT is(stored_detail('run --key TOKEN=a'), 'run --key ***', 'masks what only looks like a secret once it is masked');
SELECT alike(stored_detail(repeat(' ', 241) || '--key serverkey.pem'), '%--key *** ...(truncated)', 'or once it is cut');

SELECT is(stored_detail(command), command, 'leaves alone ' || command)
FROM unnest(ARRAY[
	'python train.py --max-tokens=512 --tokenizer gpt2', 'TOKENIZERS_PARALLELISM=false MONKEY=1 KEYBOARD=us run',
	'sort --key=2 file', 'openssl req --key server.pem', 'ssh-keygen -t ed25519 -f key', 'kubectl get secret db',
	'grep -r password src', 'run --token-file=/run/token --password-stdin', 'TOKEN=$(cat t) KEY=$MY_KEY run',
	'curl https://example.com:8443/a@b', 'git clone ssh://git@host/repo', 'docker run -u 1000:1000 -p 80:80 app',
	'mkdir -p keys', 'echo bearer of news', 'PWD=/work ls', '/work/secret/key.txt', 'pytest -k "token == 1"'
]) AS command;

SELECT is(stored_detail(repeat('é', 256)), repeat('é', 256), '256 characters are kept whole');
SELECT is(stored_detail(repeat('é', 257)), repeat('é', 256) || ' ...(truncated)', '257 are cut, with the note');
SELECT is(stored_detail(already), already, 'what forkd has cut is not cut again')
FROM concat('exit=137 cmd=', repeat('x', 256), ' ...(truncated)') AS already;
SELECT is(exit_code, 137, 'the exit code comes from the detail') FROM crabtel.audit_log WHERE detail LIKE 'exit=137%';
SELECT stored_detail('echo exit=3'), stored_detail('exit=99999999999 cmd=x') AS other \gset
SELECT is(count(exit_code), 0::bigint, 'but only a number at its start')
FROM crabtel.audit_log WHERE detail IN ('echo exit=3', 'exit=99999999999 cmd=x');

INSERT INTO crabtel.audit_log (action, metadata) VALUES ('login', '{"token": "abc", "url": "a://u:p@h", "n": 1}');
SELECT is(metadata, '{"token": "***", "url": "a://u:***@h", "n": 1}', 'metadata is masked too')
FROM crabtel.audit_log WHERE action = 'login';

SELECT throws_ok(statement, '42501', 'audit_log is append-only', 'not even a superuser can: ' || statement)
FROM unnest(ARRAY[
	'UPDATE crabtel.audit_log SET ok = true', 'DELETE FROM crabtel.audit_log', 'TRUNCATE crabtel_private.audit_log'
]) AS statement;
SELECT throws_ok($$INSERT INTO crabtel.audit_log (ts, action) VALUES ('infinity', 'x')$$, '23514', NULL,
	'a time must be finite');

SELECT accepted FROM crabtel.ingest('forkd_audit', (
	SELECT string_agg(format('{"sandbox_id":"s%s","op":"op%s","unix":%s}', n % 500, n % 200, 1778139738 + n), E'\n')
	FROM generate_series(1, 20000) AS n
), 'a') \gset
ANALYZE crabtel_private.audit_log;

CREATE FUNCTION plan_of(filter text) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
	plan text;
BEGIN
	EXECUTE 'EXPLAIN (FORMAT json) SELECT * FROM crabtel.audit_log WHERE ' || filter INTO plan;
	RETURN plan;
END
$$;

SET ROLE test_writer;
SELECT matches(plan_of(filter), 'audit_log_by_' || index, filter || ' uses an index, under row-level security')
FROM (VALUES
	($$sandbox_id = 's7'$$, 'sandbox'), ($$action = 'op7'$$, 'action'), ($$actor_id = 'me'$$, 'actor'),
	($$ts BETWEEN '2026-05-07 08:00Z' AND '2026-05-07 08:01Z'$$, 'time')
) AS cases (filter, index);

COPY crabtel.audit_log (workspace_id, action, detail) FROM stdin;
a	copied	TOKEN=abc
\.
SELECT is(detail, 'TOKEN=***', 'a writer can COPY, and that is sanitized') FROM crabtel.audit_log WHERE action = 'copied';
SELECT is(count(*), 20001::bigint, 'it sees only its own workspace') FROM crabtel.audit_log WHERE action <> 'grant.create';
SELECT throws_ok($$INSERT INTO crabtel.audit_log (action) VALUES ('x')$$, '42501', NULL, 'and writes only there');

RESET ROLE;
SELECT * FROM finish();
ROLLBACK;
