/*
 * networks.h
 *	  The address ranges that a connection may go to.
 */
#ifndef CRABTEL_NETWORKS_H
#define CRABTEL_NETWORKS_H

#include <sys/socket.h>

#include "utils/inet.h"

typedef struct Networks
{
	int count;
	inet_struct ranges[FLEXIBLE_ARRAY_MEMBER];
} Networks;

extern Networks *networks_from_array(Datum cidr_array);
extern bool networks_hold(const Networks *networks, const struct sockaddr *address);

#endif
