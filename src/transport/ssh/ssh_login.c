/*
 * ssh_login.c
 *	  Logs in with a private key from a file.
 *
 * Nothing of a key or passphrase may reach a fault's message.
 */
#include "postgres.h"

#include <ctype.h>

#include "common/base64.h"
#include "common/string.h"

#include "base/allowed_file.h"
#include "transport/ssh/ssh_host_key.h"
#include "transport/ssh/ssh_login.h"

#define MAX_SECRET_BYTES (64 * 1024)

/* Enough base64 for the fields in front of the key material. */
#define PREAMBLE_CHARACTERS 128

static bool
contains(const char *data, int length, const char *word)
{
	return length > 0 && memmem(data, length, word, strlen(word)) != NULL;
}

/*
 * libssh2 gives one vague error for most problems with a key, so look at its
 * unencrypted preamble to be able to name the cause.
 */
static bool
inspect_key(Identity *identity)
{
	const char *text = identity->key.data;
	const char *body = strstr(text, "PRIVATE KEY-----");
	char encoded[PREAMBLE_CHARACTERS];
	char preamble[PREAMBLE_CHARACTERS];
	int count = 0;
	int length;

	if (body == NULL)
		return false;

	for (const char *c = body + strlen("PRIVATE KEY-----");
		 *c != '\0' && *c != '-' && count < PREAMBLE_CHARACTERS; c++)
	{
		if (!isspace((unsigned char) *c))
			encoded[count++] = *c;
	}
	length = pg_b64_decode(encoded, count, (void *) preamble, sizeof(preamble));

	/* The three formats: traditional PEM, OpenSSH, and PKCS #8 with its object id. */
	identity->is_rsa = strstr(text, "BEGIN RSA") || contains(preamble, length, "ssh-rsa") ||
					   contains(preamble, length, "\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01");
	identity->type_is_hidden = strstr(text, "BEGIN ENCRYPTED") != NULL;
	identity->is_encrypted = strstr(text, "ENCRYPTED") || contains(preamble, length, "bcrypt");
	explicit_bzero(encoded, sizeof(encoded));
	explicit_bzero(preamble, sizeof(preamble));
	return true;
}

/* Read the key and its passphrase into the current memory context. */
bool
identity_load(Identity *identity, const SshHost *host, Fault *fault)
{
	if (host->user == NULL)
		return fault_set(fault, FAULT_CONFIG, "no login is possible without ssh_user");
	if (host->key_path == NULL)
		return fault_set(fault, FAULT_CONFIG,
						 "no login is possible without a key file; set ssh_key_path");

	if (!secret_file_read(host->key_path, "key file", MAX_SECRET_BYTES, &identity->key, fault))
		return false;
	if (!inspect_key(identity))
		return fault_set(fault, FAULT_FILE,
						 "key file \"%s\" holds no private key in OpenSSH or PEM format",
						 host->key_path);
	if (!identity->is_encrypted)
		return true;

	if (host->passphrase_path == NULL)
		return fault_set(
			fault, FAULT_FILE,
			"key file \"%s\" needs a passphrase; put it in a file and set ssh_passphrase_path",
			host->key_path);
	if (!secret_file_read(host->passphrase_path, "passphrase file", MAX_SECRET_BYTES,
						  &identity->passphrase, fault))
		return false;
	pg_strip_crlf(identity->passphrase.data);
	return true;
}

static void
explain_failure(const Identity *identity, int result, const SshHost *host, Fault *fault)
{
	bool refused = result == LIBSSH2_ERROR_AUTHENTICATION_FAILED ||
				   result == LIBSSH2_ERROR_PUBLICKEY_UNVERIFIED;
	bool unreadable = result == LIBSSH2_ERROR_FILE || result == LIBSSH2_ERROR_PROTO ||
					  result == LIBSSH2_ERROR_KEYFILE_AUTH_FAILED || result == -1;

	if (refused && identity->is_rsa && !ssh_library_has_rsa_sha2())
		fault_set(
			fault, FAULT_LOGIN,
			"login as \"%s\" was refused: libssh2 %s cannot use an RSA key with OpenSSH 8.8 or later; use an Ed25519 or ECDSA key, or libssh2 1.11",
			host->user, libssh2_version(0));
	else if (refused)
		fault_set(
			fault, FAULT_LOGIN,
			"login as \"%s\" was refused; check ssh_user, and that the public half of \"%s\" is in its authorized_keys%s",
			host->user, host->key_path,
			identity->type_is_hidden && !ssh_library_has_rsa_sha2()
				? "; if it is an RSA key, use an Ed25519 or ECDSA key, or libssh2 1.11"
				: "");
	else if (unreadable && identity->is_encrypted)
		fault_set(fault, FAULT_FILE,
				  "could not decrypt key file \"%s\"; check the passphrase in \"%s\"",
				  host->key_path, host->passphrase_path);
	else if (unreadable)
		fault_set(fault, FAULT_FILE, "key file \"%s\" is damaged, or of a type that libssh2 lacks",
				  host->key_path);
}

/* Returns libssh2's result, and sets a fault if the key is to blame. */
int
identity_log_in(const Identity *identity, SshSession *session, const SshHost *host, Fault *fault)
{
	int result;

	/* Given no passphrase at all, OpenSSL would prompt for one on the terminal. */
	result = libssh2_userauth_publickey_frommemory(
		session->handle, host->user, strlen(host->user), NULL, 0, identity->key.data,
		identity->key.len, identity->passphrase.data ? identity->passphrase.data : "");

	if (result != 0 && result != LIBSSH2_ERROR_EAGAIN)
		explain_failure(identity, result, host, fault);
	return result;
}

static void
erase(StringInfo secret)
{
	if (secret->data != NULL)
		explicit_bzero(secret->data, secret->len);
}

void
identity_erase(Identity *identity)
{
	erase(&identity->key);
	erase(&identity->passphrase);
	*identity = (Identity){0};
}
