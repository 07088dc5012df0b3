/*
 * ssh.h
 *	  A stream over one channel of an SSH session.
 */
#ifndef CRABTEL_SSH_H
#define CRABTEL_SSH_H

#include "transport/ssh/ssh_host.h"
#include "transport/tcp/stream.h"

extern Stream *ssh_shell(SshHost *host, Callback wake, void *arg);
extern Stream *ssh_tunnel(SshHost *host, const char *address, int port, Callback wake, void *arg);

#endif
