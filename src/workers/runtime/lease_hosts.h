/*
 * lease_hosts.h
 *	  A worker's copy of the SSH settings of all active leases.
 */
#ifndef CRABTEL_LEASE_HOSTS_H
#define CRABTEL_LEASE_HOSTS_H

#include "base/id_table.h"
#include "transport/ssh/ssh_host.h"

typedef struct LeaseHost
{
	Id id;
	SshHost ssh;
	bool is_sampled;
	char *jump_id;	 /* NULL unless ssh.jump_name stands for a lease that can be reached */
	char *digest;	 /* of the settings, less the host key */
	uint64 revision; /* when they last changed */
	bool listed;	 /* in the reload under way */
} LeaseHost;

extern bool lease_hosts_refresh(void);
extern void lease_hosts_clear(void);
extern List *lease_hosts_all(void);
extern LeaseHost *lease_host_find(const char *id);
extern uint64 lease_host_route_revision(const LeaseHost *host);

#endif
