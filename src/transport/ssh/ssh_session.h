/*
 * ssh_session.h
 *	  A libssh2 session that runs on a stream, within a memory limit.
 */
#ifndef CRABTEL_SSH_SESSION_H
#define CRABTEL_SSH_SESSION_H

#include <libssh2.h>

#include "transport/tcp/stream.h"

typedef struct SshSession
{
	LIBSSH2_SESSION *handle;
	Stream *carrier;
	int64 allocated; /* bytes that libssh2 has taken and not given back */
	int64 credit;	 /* bytes the peer may still send without any data for us */
	bool flooded;	 /* the peer ran out of credit or of memory */
	bool in_handshake;
	bool closing;
} SshSession;

extern void ssh_session_create(SshSession *session, Stream *carrier);
extern int ssh_session_handshake(SshSession *session);
extern void ssh_session_add_credit(SshSession *session, size_t useful_bytes);
extern const char *ssh_session_error(SshSession *session);
extern void ssh_session_destroy(SshSession *session);

#endif
