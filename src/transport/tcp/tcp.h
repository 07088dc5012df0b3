/*
 * tcp.h
 *	  A stream over a TCP connection.
 */
#ifndef CRABTEL_TCP_H
#define CRABTEL_TCP_H

#include "transport/tcp/networks.h"
#include "transport/tcp/stream.h"

extern Stream *tcp_connect(const char *host, int port, const Networks *networks, Callback wake,
						   void *arg);
extern char *endpoint_name(const char *host, int port);

#endif
