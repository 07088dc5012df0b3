/*
 * ssh_host_key.c
 *	  Decides whether a server is the box we mean.
 *
 * The first of these that exists decides: the lease's pinned key, its
 * known_hosts file, an entry in the known_hosts beside its key, and last the
 * key that the server shows, which is then pinned.
 *
 * A file may list the box under its address, or under the alias that Crabbox
 * gives its lease.  The alias wins, since clouds use addresses again.
 */
#include "postgres.h"

#include "port/pg_bswap.h"
#include "utils/builtins.h"
#include "utils/resowner.h"

#include "base/allowed_file.h"
#include "formats/text/base64.h"
#include "transport/ssh/ssh_host_key.h"

#define MAX_KNOWN_HOSTS_BYTES (4 * 1024 * 1024)
#define SHA1_BASE64_DIGITS 27
#define FIELD_SEPARATORS " \t\r"
#define ALIAS_PREFIX "crabbox-lease-"
#define ALIAS_HASH_BYTES 16

/* The names by which a known_hosts file may list a box. */
typedef struct HostNames
{
	char *address;
	int port;
	char *alias;
} HostNames;

/* Best first.  libssh2 on its own would ask for ECDSA, which few users have on record. */
static const struct
{
	const char *key_type;
	const char *algorithms;
} key_types[] = {
	{"ssh-ed25519", "ssh-ed25519"},
	{"ecdsa-sha2-nistp256", "ecdsa-sha2-nistp256"},
	{"ecdsa-sha2-nistp384", "ecdsa-sha2-nistp384"},
	{"ecdsa-sha2-nistp521", "ecdsa-sha2-nistp521"},
	{"ssh-rsa", "rsa-sha2-512,rsa-sha2-256,ssh-rsa"},
};

/* Without it RSA means SHA-1, which OpenSSH 8.8 and later refuse. */
bool
ssh_library_has_rsa_sha2(void)
{
	return libssh2_version(0x010b00) != NULL;
}

static bool
has_key(List *keys, const char *key)
{
	ListCell *cell;

	foreach(cell, keys)
	{
		if (strcmp(lfirst(cell), key) == 0)
			return true;
	}
	return false;
}

static bool
has_key_of_type(List *keys, const char *type)
{
	size_t length = strlen(type);
	ListCell *cell;

	foreach(cell, keys)
	{
		const char *key = lfirst(cell);

		if (strncmp(key, type, length) == 0 && key[length] == ' ')
			return true;
	}
	return false;
}

/* libssh2 leaks an OpenSSL object for each "|1|salt|hash" whose hash is not of SHA-1's size. */
static bool
has_bad_hash(const char *names)
{
	static const char base64[] = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
	const char *bar = strncmp(names, "|1|", 3) == 0 ? strchr(names + 3, '|') : NULL;

	return bar != NULL && (strspn(bar + 1, base64) != SHA1_BASE64_DIGITS ||
						   strcmp(bar + 1 + SHA1_BASE64_DIGITS, "=") != 0);
}

/* The server's hashing needs a resource owner, and outside a transaction there is none. */
static char *
lease_alias(const char *id)
{
	ResourceOwner caller = CurrentResourceOwner;
	ResourceOwner own = ResourceOwnerCreate(caller, "crabtel host alias");
	char digits[2 * ALIAS_HASH_BYTES + 1] = {0};
	Datum hash;

	CurrentResourceOwner = own;
	hash = DirectFunctionCall1(sha256_bytea, CStringGetTextDatum(id));
	CurrentResourceOwner = caller;
	ResourceOwnerDelete(own);

	hex_encode(VARDATA(DatumGetPointer(hash)), ALIAS_HASH_BYTES, digits);
	return psprintf(ALIAS_PREFIX "%s", digits);
}

static HostNames
host_names(const SshHost *host, int port)
{
	char *address = pstrdup(host->address);

	/* ssh(1) records names in lower case. */
	for (char *c = address; *c; c++)
		*c = (char) pg_ascii_tolower(*c);
	return (HostNames){address, port, lease_alias(host->name)};
}

/*
 * Does the first field of a known_hosts line, plain or hashed, have this name?
 * "port" is -1 for a name that never has one.
 *
 * libssh2 matches names, but cannot list the keys of one host.  So we give it
 * the names with one made-up key, and ask about that key.
 */
static bool
names_match(LIBSSH2_SESSION *session, const char *names, const char *name, int port)
{
	static const char made_up[] = "AAAAAAAAAAAAAAAAAAAAAAAA";
	char *line = psprintf("%s ssh-rsa %s", names, made_up);
	LIBSSH2_KNOWNHOSTS *hosts = libssh2_knownhost_init(session);
	bool match;

	if (hosts == NULL)
		return false;
	match = libssh2_knownhost_readline(hosts, line, strlen(line), LIBSSH2_KNOWNHOST_FILE_OPENSSH) ==
				0 &&
			libssh2_knownhost_checkp(hosts, name, port, made_up, strlen(made_up),
									 LIBSSH2_KNOWNHOST_TYPE_PLAIN | LIBSSH2_KNOWNHOST_KEYENC_BASE64,
									 NULL) == LIBSSH2_KNOWNHOST_CHECK_MATCH;
	libssh2_knownhost_free(hosts);
	pfree(line);
	return match;
}

/* A line is "[@marker] names type base64 [comment]".  The keys of the alias go into "aliased". */
static void
read_known_hosts_line(KnownKeys *known, List **aliased, LIBSSH2_SESSION *session, char *line,
					  const HostNames *box)
{
	char *rest;
	char *first = strtok_r(line, FIELD_SEPARATORS, &rest);
	char *names = first && first[0] == '@' ? strtok_r(NULL, FIELD_SEPARATORS, &rest) : first;
	char *type = strtok_r(NULL, FIELD_SEPARATORS, &rest);
	char *base64 = strtok_r(NULL, FIELD_SEPARATORS, &rest);

	if (first == NULL || base64 == NULL || first[0] == '#')
		return;
	if (strcmp(first, "@revoked") == 0)
		known->revoked = lappend(known->revoked, psprintf("%s %s", type, base64));
	if (first != names || has_bad_hash(names))
		return;

	if (names_match(session, names, box->alias, -1))
		*aliased = lappend(*aliased, psprintf("%s %s", type, base64));
	else if (names_match(session, names, box->address, box->port))
		known->trusted = lappend(known->trusted, psprintf("%s %s", type, base64));
}

static bool
read_known_hosts(KnownKeys *known, LIBSSH2_SESSION *session, const char *path, HostNames box,
				 Fault *fault)
{
	StringInfoData content;
	List *aliased = NIL;
	char *rest;

	if (!secret_file_read(path, "known_hosts file", MAX_KNOWN_HOSTS_BYTES, &content, fault))
		return false;

	for (char *line = strtok_r(content.data, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest))
		read_known_hosts_line(known, &aliased, session, line, &box);
	pfree(content.data);
	if (aliased != NIL)
		known->trusted = aliased;
	known->file = path;
	return true;
}

static bool
find_known_keys(KnownKeys *known, LIBSSH2_SESSION *session, const SshHost *host, int port,
				Fault *fault)
{
	*known = (KnownKeys){0};
	if (host->host_key != NULL)
		known->trusted = list_make1(pstrdup(host->host_key));
	else if (host->known_hosts_path == NULL)
	{
		/* Crabbox keeps one beside each key; others need not. */
		char *folder = pstrdup(host->key_path);
		char *path;

		get_parent_directory(folder);
		path = psprintf("%s/known_hosts", folder);
		if (secret_file_exists(path))
			read_known_hosts(known, session, path, host_names(host, port), fault);
	}
	else if (read_known_hosts(known, session, host->known_hosts_path, host_names(host, port),
							  fault) &&
			 known->trusted == NIL)
		fault_set(fault, FAULT_HOST_KEY,
				  "no host key for %s port %d in \"%s\"; add it with ssh-keyscan", host->address,
				  port, known->file);
	return fault->code == FAULT_NONE;
}

/* Before the handshake: collect the keys we trust, and ask only for those types. */
bool
host_key_prepare(KnownKeys *known, LIBSSH2_SESSION *session, const SshHost *host, int port,
				 Fault *fault)
{
	StringInfoData algorithms;

	if (!find_known_keys(known, session, host, port, fault))
		return false;

	initStringInfo(&algorithms);
	for (size_t i = 0; i < lengthof(key_types); i++)
	{
		/* libssh2 1.10 drops a name that it does not know with an overlapping memcpy(). */
		const char *names =
			ssh_library_has_rsa_sha2() ? key_types[i].algorithms : key_types[i].key_type;

		if (known->trusted == NIL || has_key_of_type(known->trusted, key_types[i].key_type))
			appendStringInfo(&algorithms, "%s%s", algorithms.len > 0 ? "," : "", names);
	}
	return (algorithms.len > 0 &&
			libssh2_session_method_pref(session, LIBSSH2_METHOD_HOSTKEY, algorithms.data) == 0) ||
		   fault_set(fault, FAULT_HOST_KEY,
					 "the known host key of %s is not an Ed25519, ECDSA or RSA key", host->address);
}

/* The server's key as "type base64", or NULL if it is of no type that we asked for. */
static char *
presented_key(LIBSSH2_SESSION *session)
{
	size_t length;
	const char *blob = libssh2_session_hostkey(session, &length, NULL);

	for (size_t i = 0; blob != NULL && i < lengthof(key_types); i++)
	{
		const char *type = key_types[i].key_type;
		size_t type_length = strlen(type);
		uint32 prefix = pg_hton32(type_length);

		if (length > sizeof(prefix) + type_length && memcmp(blob, &prefix, sizeof(prefix)) == 0 &&
			memcmp(blob + sizeof(prefix), type, type_length) == 0)
			return psprintf("%s %s", type, base64_of(blob, length));
	}
	return NULL;
}

/* As ssh-keygen -l prints it. */
static char *
presented_fingerprint(LIBSSH2_SESSION *session)
{
	const char *hash = libssh2_hostkey_hash(session, LIBSSH2_HOSTKEY_HASH_SHA256);
	char *encoded = base64_of(hash ? hash : "", hash ? 32 : 0);

	return psprintf("SHA256:%.*s", (int) strcspn(encoded, "="), encoded);
}

/* After the handshake, and before anything else is sent. */
bool
host_key_verify(const KnownKeys *known, LIBSSH2_SESSION *session, SshHost *host, Fault *fault)
{
	char *key = presented_key(session);

	if (key == NULL)
		return fault_set(fault, FAULT_HOST_KEY, "%s sent an unreadable host key", host->address);
	if (has_key(known->revoked, key))
		return fault_set(fault, FAULT_HOST_KEY, "host key of %s is revoked in \"%s\"",
						 host->address, known->file);

	/* Another stream through the same jump host may have been first. */
	if (known->trusted == NIL && host->host_key == NULL)
	{
		host->host_key = MemoryContextStrdup(host->memory, key);
		host->host_key_is_new = true;
		host->on_new_host_key();
	}
	if (known->trusted == NIL ? strcmp(host->host_key, key) == 0 : has_key(known->trusted, key))
		return true;

	return fault_set(
		fault, FAULT_HOST_KEY,
		"host key of %s has changed to %s, so no login was tried; if that is expected, update %s",
		host->address, presented_fingerprint(session),
		known->file && known->trusted ? known->file : "or clear ssh_host_key");
}

/* Say why the two sides found no algorithms in common. */
void
host_key_explain_no_match(const KnownKeys *known, const SshHost *host, Fault *fault)
{
	if (!ssh_library_has_rsa_sha2() && has_key_of_type(known->trusted, "ssh-rsa"))
		fault_set(
			fault, FAULT_HOST_KEY,
			"the known host key of %s is an RSA key, which libssh2 %s cannot check with OpenSSH 8.8 or later; use the box's Ed25519 or ECDSA host key, or libssh2 1.11",
			host->address, libssh2_version(0));
	else if (known->trusted != NIL)
		fault_set(
			fault, FAULT_HOST_KEY,
			"%s has no host key of the known type, or shares no cipher with libssh2 %s; no login was tried",
			host->address, libssh2_version(0));
	else
		fault_set(fault, FAULT_PROTOCOL,
				  "%s shares no key exchange, cipher or host key algorithm with libssh2 %s",
				  host->address, libssh2_version(0));
}
