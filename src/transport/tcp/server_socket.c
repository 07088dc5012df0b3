/*
 * server_socket.c
 *	  A socket that listens, and who connects to it.
 */
#include "postgres.h"

#include <netdb.h>
#include <unistd.h>

#include "base/settings.h"
#include "transport/tcp/server_socket.h"

static int
listen_on(const struct addrinfo *address)
{
	int fd = socket(address->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	int on = 1;
	int error;

	if (fd < 0 ||
		(setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on)) == 0 &&
		 bind(fd, address->ai_addr, address->ai_addrlen) == 0 && listen(fd, SOMAXCONN) == 0))
		return fd;

	error = errno;
	close(fd);
	errno = error;
	return -1;
}

/* Looking up the name blocks, but nobody is being served yet. */
int
server_socket_open(const char *address, Fault *fault)
{
	struct addrinfo wanted = {.ai_flags = AI_PASSIVE | AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
	struct addrinfo *found;
	char *host;
	char *port;
	int result;

	split_address(address, &host, &port);
	result = getaddrinfo(host, port, &wanted, &found);
	if (result != 0)
	{
		fault_set(fault, FAULT_NAME_LOOKUP, "could not look up \"%s\": %s", host,
				  gai_strerror(result));
		return -1;
	}

	result = listen_on(found);
	if (result < 0)
		fault_set(fault, FAULT_CONFIG, "could not listen on %s: %m", address);
	freeaddrinfo(found);
	return result;
}

/* In digits, without the port; empty if that fails. */
void
describe_address(const struct sockaddr *address, char *host, size_t size)
{
	socklen_t length =
		address->sa_family == AF_INET ? sizeof(struct sockaddr_in) : sizeof(struct sockaddr_in6);

	if (getnameinfo(address, length, host, size, NULL, 0, NI_NUMERICHOST) != 0)
		host[0] = '\0';
}
