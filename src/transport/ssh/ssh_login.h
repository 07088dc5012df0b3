/*
 * ssh_login.h
 *	  Logs in with a private key from a file.
 */
#ifndef CRABTEL_SSH_LOGIN_H
#define CRABTEL_SSH_LOGIN_H

#include <libssh2.h>

#include "lib/stringinfo.h"

#include "base/fault.h"
#include "transport/ssh/ssh_host.h"
#include "transport/ssh/ssh_session.h"

typedef struct Identity
{
	StringInfoData key;
	StringInfoData passphrase;
	bool is_rsa;
	bool type_is_hidden; /* PKCS #8 encrypts that too */
	bool is_encrypted;
} Identity;

extern bool identity_load(Identity *identity, const SshHost *host, Fault *fault);
extern int identity_log_in(const Identity *identity, SshSession *session, const SshHost *host,
						   Fault *fault);
extern void identity_erase(Identity *identity);

#endif
