/*
 * server_socket.h
 *	  A socket that listens, and who connects to it.
 */
#ifndef CRABTEL_SERVER_SOCKET_H
#define CRABTEL_SERVER_SOCKET_H

#include <sys/socket.h>

#include "base/fault.h"

extern int server_socket_open(const char *address, Fault *fault);
extern void describe_address(const struct sockaddr *address, char *host, size_t size);

#endif
