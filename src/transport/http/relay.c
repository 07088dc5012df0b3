/*
 * relay.c
 *	  Lets libcurl speak through an SSH tunnel.
 *
 * libcurl connects to a loopback port of ours, and we copy between that and the
 * tunnel.  Both last for as long as the peer keeps the connection.  libcurl 7.88
 * can neither take a connected socket nor keep a connection to an abstract one.
 */
#include "postgres.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "utils/memutils.h"

#include "transport/http/relay.h"
#include "transport/ssh/ssh.h"

struct Relay
{
	SshHost *via;
	char *host;
	int port;
	int listener;
	struct curl_slist *alias; /* sends libcurl to the listener */
	int curl_fd;			  /* its latest socket */

	int fd;
	Stream *tunnel;
	Fault fault;
	size_t unsent;
	char answer[32768];
};

static void
hang_up(Relay *relay)
{
	if (relay->tunnel == NULL)
		return;
	relay->fault = relay->tunnel->fault;
	stream_close(relay->tunnel);
	relay->tunnel = NULL;
	loop_unwatch(relay->fd);
	close(relay->fd);
}

/* Returns false if libcurl has closed its end. */
static bool
pass_request(Relay *relay)
{
	char request[STREAM_OUTPUT_BYTES];
	size_t room = sizeof(request) - relay->tunnel->output_length;
	ssize_t length = recv(relay->fd, request, room, 0);

	if (length > 0)
		stream_write(relay->tunnel, request, length);
	return length > 0 || (length < 0 && errno == EAGAIN);
}

static void
pass_answer(Relay *relay)
{
	ssize_t sent;

	do
	{
		if (relay->unsent == 0)
			relay->unsent = stream_read(relay->tunnel, relay->answer, sizeof(relay->answer));
		sent = relay->unsent > 0 ? send(relay->fd, relay->answer, relay->unsent, MSG_NOSIGNAL) : 0;
		if (sent > 0)
		{
			relay->unsent -= sent;
			memmove(relay->answer, relay->answer + sent, relay->unsent);
		}
	} while (sent > 0);

	relay->tunnel->paused = relay->unsent > 0;
	stream_advance(relay->tunnel);
}

static void on_socket_ready(void *relay, int fd, uint32 events);

static void
pump(void *arg)
{
	Relay *relay = arg;
	bool is_wanted = pass_request(relay);

	if (is_wanted)
		pass_answer(relay);
	if (!is_wanted || (stream_failed(relay->tunnel) && relay->unsent == 0))
		hang_up(relay);
	else
		loop_watch(relay->fd, EPOLLIN | (relay->unsent > 0 ? EPOLLOUT : 0), on_socket_ready, relay);
}

static void
on_socket_ready(void *relay, int fd, uint32 events)
{
	pump(relay);
}

/* Any process on the host can connect to the listener. */
static bool
is_from_curl(const Relay *relay, const struct sockaddr_in *peer)
{
	struct sockaddr_in own = {0};
	socklen_t size = sizeof(own);

	return getsockname(relay->curl_fd, (struct sockaddr *) &own, &size) == 0 &&
		   own.sin_family == AF_INET && own.sin_port == peer->sin_port &&
		   own.sin_addr.s_addr == peer->sin_addr.s_addr;
}

static void
on_connection(void *arg, int listener, uint32 events)
{
	Relay *relay = arg;
	struct sockaddr_in peer = {0};
	socklen_t size = sizeof(peer);
	int fd = accept4(listener, (struct sockaddr *) &peer, &size, SOCK_NONBLOCK | SOCK_CLOEXEC);

	if (fd < 0)
		return;
	if (!is_from_curl(relay, &peer))
	{
		close(fd);
		return;
	}

	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
	hang_up(relay);
	relay->fault.code = FAULT_NONE;
	relay->unsent = 0;
	relay->fd = fd;
	relay->tunnel = ssh_tunnel(relay->via, relay->host, relay->port, pump, relay);
	pump(relay);
}

static bool
start_listening(Relay *relay)
{
	struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
	socklen_t size = sizeof(address);
	char alias[32];

	relay->listener = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
	if (relay->listener < 0 || bind(relay->listener, (struct sockaddr *) &address, size) != 0 ||
		listen(relay->listener, SOMAXCONN) != 0 ||
		getsockname(relay->listener, (struct sockaddr *) &address, &size) != 0)
		return false;

	snprintf(alias, sizeof(alias), "::127.0.0.1:%d", ntohs(address.sin_port));
	relay->alias = curl_slist_append(NULL, alias);
	return relay->alias != NULL && loop_watch(relay->listener, EPOLLIN, on_connection, relay);
}

/* Its owner must close it when "via" changes.  Returns NULL with a fault. */
Relay *
relay_open(SshHost *via, const char *host, int port, Fault *fault)
{
	Relay *relay = MemoryContextAllocZero(TopMemoryContext, sizeof(Relay));

	relay->via = via;
	relay->host = MemoryContextStrdup(TopMemoryContext, host);
	relay->port = port;
	relay->curl_fd = -1;
	if (!start_listening(relay))
	{
		fault_set(fault, FAULT_RESOURCES, "could not make a socket for the tunnel: %m");
		relay_close(relay);
		return NULL;
	}
	return relay;
}

static int
note_socket(void *relay, curl_socket_t fd, curlsocktype purpose)
{
	((Relay *) relay)->curl_fd = fd;
	return CURL_SOCKOPT_OK;
}

/* libcurl then looks up no name, and lets no other transfer reuse the connection. */
void
relay_carry(Relay *relay, Transfer *transfer)
{
	curl_easy_setopt(transfer->handle, CURLOPT_CONNECT_TO, relay->alias);
	curl_easy_setopt(transfer->handle, CURLOPT_SOCKOPTFUNCTION, note_socket);
	curl_easy_setopt(transfer->handle, CURLOPT_SOCKOPTDATA, relay);
}

/* After a transfer has failed: set the fault if the tunnel was the cause. */
void
relay_explain(Relay *relay, Fault *fault)
{
	if (relay->tunnel != NULL && !relay->tunnel->open)
	{
		stream_time_out(relay->tunnel);
		hang_up(relay);
	}
	if (relay->fault.code != FAULT_NONE)
		*fault = relay->fault;
}

void
relay_close(Relay *relay)
{
	hang_up(relay);
	if (relay->listener >= 0)
	{
		loop_unwatch(relay->listener);
		close(relay->listener);
	}
	curl_slist_free_all(relay->alias);
	pfree(relay->host);
	pfree(relay);
}
