/*
 * ssh_host_key.h
 *	  Decides whether a server is the box we mean.
 */
#ifndef CRABTEL_SSH_HOST_KEY_H
#define CRABTEL_SSH_HOST_KEY_H

#include <libssh2.h>

#include "nodes/pg_list.h"

#include "base/fault.h"
#include "transport/ssh/ssh_host.h"

/* Keys are strings: "type base64". */
typedef struct KnownKeys
{
	List *trusted;
	List *revoked;
	const char *file; /* where they are from; NULL for a pinned key */
} KnownKeys;

extern bool host_key_prepare(KnownKeys *known, LIBSSH2_SESSION *session, const SshHost *host,
							 int port, Fault *fault);
extern bool host_key_verify(const KnownKeys *known, LIBSSH2_SESSION *session, SshHost *host,
							Fault *fault);
extern void host_key_explain_no_match(const KnownKeys *known, const SshHost *host, Fault *fault);
extern bool ssh_library_has_rsa_sha2(void);

#endif
