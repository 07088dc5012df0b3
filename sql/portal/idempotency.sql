-- The answers to writes that came with an Idempotency-Key.  Only responders use this.

-- Not dumped.  It has no foreign key, since a long write would then hold up revoke_token().
CREATE TABLE crabtel_private.idempotency_keys (
	token_hash text COLLATE "C",
	key_hash bytea,
	request_hash bytea NOT NULL,
	expires_at timestamptz NOT NULL,
	answer jsonb,
	-- What the token's keys have taken up to and with this one.
	bytes_so_far bigint,
	PRIMARY KEY (token_hash, key_hash)
);
CREATE INDEX idempotency_keys_by_token ON crabtel_private.idempotency_keys (token_hash, bytes_so_far);
CREATE INDEX idempotency_keys_by_expiry ON crabtel_private.idempotency_keys (expires_at);
ALTER TABLE crabtel_private.idempotency_keys ENABLE ROW LEVEL SECURITY;

-- Returns the earlier answer, or NULL if the key is now this transaction's.
CREATE FUNCTION crabtel_private.claim_idempotency_key(token text, key bytea, target_hash bytea, body_hash bytea) RETURNS jsonb
LANGUAGE plpgsql AS $$
DECLARE
	asked CONSTANT bytea := sha256(target_hash || body_hash);
	kept crabtel_private.idempotency_keys;
BEGIN
	-- This locks the row even where it leaves it unchanged.
	INSERT INTO crabtel_private.idempotency_keys AS earlier (token_hash, key_hash, request_hash, expires_at)
	VALUES (token, key, asked, now() + interval '24 hours')
	ON CONFLICT (token_hash, key_hash) DO UPDATE
	SET request_hash = excluded.request_hash, expires_at = excluded.expires_at, answer = NULL, bytes_so_far = NULL
	WHERE earlier.expires_at <= now();

	SELECT * INTO STRICT kept FROM crabtel_private.idempotency_keys WHERE token_hash = token AND key_hash = key;
	IF kept.request_hash <> asked THEN
		RAISE SQLSTATE 'PT422' USING
			MESSAGE = 'idempotency_key_reused', DETAIL = 'this Idempotency-Key was used for another path, query or body';
	END IF;
	RETURN kept.answer;
EXCEPTION WHEN lock_not_available THEN
	-- The listener holds repeats back, but a responder may have outlived an earlier listener.
	RAISE SQLSTATE 'PT504' USING MESSAGE = 'unconfirmed', DETAIL = 'a request with this Idempotency-Key may still be under way';
END
$$;

-- A token keeps its newest 64 MiB.  Each new key also removes some expired ones, of any token.
CREATE FUNCTION crabtel_private.remember_answer(token text, key bytea, given jsonb) RETURNS void
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
	row_overhead CONSTANT integer := 512;
	reached CONSTANT bigint := row_overhead + pg_column_size(given)
		+ coalesce((SELECT max(bytes_so_far) FROM crabtel_private.idempotency_keys WHERE token_hash = token), 0);
BEGIN
	UPDATE crabtel_private.idempotency_keys
	SET answer = given, bytes_so_far = reached
	WHERE token_hash = token AND key_hash = key;

	DELETE FROM crabtel_private.idempotency_keys
	WHERE ctid = ANY (
		ARRAY(
			SELECT ctid
			FROM crabtel_private.idempotency_keys
			WHERE token_hash = token AND bytes_so_far <= reached - 64 * 1024 * 1024
			FOR UPDATE SKIP LOCKED
		) || ARRAY(
			SELECT ctid
			FROM crabtel_private.idempotency_keys
			WHERE expires_at <= now()
			LIMIT 100
			FOR UPDATE SKIP LOCKED
		)
	);
END
$$;
