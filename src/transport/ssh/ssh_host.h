/*
 * ssh_host.h
 *	  How to reach one box over SSH.
 */
#ifndef CRABTEL_SSH_HOST_H
#define CRABTEL_SSH_HOST_H

#include "transport/tcp/networks.h"

#define SSH_MAX_PORTS 9
#define SSH_MAX_JUMPS 3

/*
 * Streams point at this, and write back what they learn.  Its owner must close
 * them after changing it, before the event loop runs again.
 */
typedef struct SshHost
{
	MemoryContext memory; /* holds the strings */
	const char *name;	  /* the lease's id */
	char *address;
	int ports[SSH_MAX_PORTS];
	int port_count;
	char *user;
	char *key_path;
	char *passphrase_path;
	char *known_hosts_path;
	char *host_key;		/* "type base64" */
	Networks *networks; /* NULL for anywhere */
	char *jump_name;
	struct SshHost *jump; /* NULL if jump_name is not a usable lease */
	void (*on_new_host_key)(void);

	/* Learnt by streams */
	int port_index;		  /* the port to try first */
	bool host_key_is_new; /* host_key was trusted on first use, and is not recorded yet */
} SshHost;

#endif
