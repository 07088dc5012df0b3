/*
 * tcp.c
 *	  A stream over a TCP connection.
 *
 * libcurl looks up the name and connects, since it does both without blocking;
 * then we take the socket over.
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "transport/tcp/curl_loop.h"
#include "transport/tcp/tcp.h"

/* What one peer may deliver before the others get their turn. */
#define BYTES_PER_TURN 65536

typedef struct TcpStream
{
	Stream stream;
	char *host;
	char *endpoint;
	Callback wake;
	void *arg;
	Transfer dial;
	bool resolved;
	int fd;
	uint32 awaited;
	size_t turn_allowance;
} TcpStream;

/* "host:port", with an IPv6 address in brackets. */
char *
endpoint_name(const char *host, int port)
{
	return psprintf(strchr(host, ':') ? "[%s]:%d" : "%s:%d", host, port);
}

static void
on_socket_ready(void *arg, int fd, uint32 events)
{
	TcpStream *tcp = arg;

	tcp->turn_allowance = BYTES_PER_TURN;
	tcp->wake(tcp->arg);
}

static void
await(TcpStream *tcp, uint32 events)
{
	/* epoll reports a reset whether asked to or not. */
	if (events == 0)
		loop_unwatch(tcp->fd);
	else if (events != tcp->awaited && !loop_watch(tcp->fd, events, on_socket_ready, tcp))
		fault_set(&tcp->stream.fault, FAULT_RESOURCES, "could not watch a socket: %m");
	tcp->awaited = events;
}

static void
on_dial_done(void *arg, CURLcode result)
{
	TcpStream *tcp = arg;
	curl_socket_t connected = CURL_SOCKET_BAD;

	if (result != CURLE_OK)
		transfer_explain_dial(&tcp->dial, result, tcp->host, tcp->endpoint, &tcp->stream.fault);
	else
	{
		curl_easy_getinfo(tcp->dial.handle, CURLINFO_ACTIVESOCKET, &connected);
		tcp->fd = fcntl(connected, F_DUPFD_CLOEXEC, 0);
		if (tcp->fd < 0)
			fault_set(&tcp->stream.fault, FAULT_RESOURCES, "could not keep a socket: %m");
	}
	transfer_end(&tcp->dial);

	tcp->stream.open = tcp->fd >= 0;
	tcp->wake(tcp->arg);
}

/* libcurl makes a socket once it has an address. */
static int
on_socket_made(void *arg, curl_socket_t fd, curlsocktype purpose)
{
	TcpStream *tcp = arg;

	tcp->resolved = true;
	return transfer_has_spare_descriptors(&tcp->stream.fault) ? CURL_SOCKOPT_OK
															  : CURL_SOCKOPT_ERROR;
}

static void
check_socket_error(TcpStream *tcp)
{
	if (errno != EAGAIN && errno != EINTR)
		fault_set(&tcp->stream.fault, FAULT_CLOSED, "connection to %s was lost: %m", tcp->endpoint);
}

static void
tcp_advance(Stream *stream)
{
	TcpStream *tcp = (TcpStream *) stream;

	if (!stream->open)
		return;

	if (stream->output_length > 0)
	{
		ssize_t sent = send(tcp->fd, stream->output, stream->output_length, MSG_NOSIGNAL);

		if (sent < 0)
			check_socket_error(tcp);
		else
			stream_drop_output(stream, sent);
	}
	await(tcp, (stream->paused ? 0 : EPOLLIN) | (stream->output_length > 0 ? EPOLLOUT : 0));
}

static size_t
tcp_read(Stream *stream, char *buffer, size_t size)
{
	TcpStream *tcp = (TcpStream *) stream;
	size_t wanted = Min(size, tcp->turn_allowance);
	ssize_t received;

	if (wanted == 0)
		return 0;

	received = recv(tcp->fd, buffer, wanted, 0);
	if (received < 0)
		check_socket_error(tcp);
	else if (received == 0)
		fault_set(&stream->fault, FAULT_CLOSED, "connection closed by %s", tcp->endpoint);

	/* After a short read the socket is empty, and asking again would waste a system call. */
	tcp->turn_allowance = received == (ssize_t) wanted ? tcp->turn_allowance - wanted : 0;
	return Max(received, 0);
}

static void
tcp_time_out(Stream *stream)
{
	TcpStream *tcp = (TcpStream *) stream;

	if (tcp->resolved)
		fault_set(
			&stream->fault, FAULT_TIMEOUT,
			"timeout while connecting to %s; the box is down, or a firewall drops the packets",
			tcp->endpoint);
	else
		fault_set(&stream->fault, FAULT_NAME_LOOKUP,
				  "name lookup timeout: could not resolve \"%s\" in time", tcp->host);
}

static void
tcp_release(Stream *stream)
{
	TcpStream *tcp = (TcpStream *) stream;

	transfer_end(&tcp->dial);
	if (tcp->fd >= 0)
	{
		loop_unwatch(tcp->fd);
		close(tcp->fd);
	}
}

static const StreamMethods tcp_methods = {
	.advance = tcp_advance,
	.read = tcp_read,
	.time_out = tcp_time_out,
	.release = tcp_release,
};

/*
 * Start connecting, within "networks" unless that is NULL.  The stream may have
 * failed by the time this returns.
 */
Stream *
tcp_connect(const char *host, int port, const Networks *networks, Callback wake, void *arg)
{
	TcpStream *tcp = stream_create(&tcp_methods, sizeof(TcpStream));

	tcp->host = MemoryContextStrdup(tcp->stream.memory, host);
	tcp->endpoint = MemoryContextStrdup(tcp->stream.memory, endpoint_name(host, port));
	tcp->wake = wake;
	tcp->arg = arg;
	tcp->fd = -1;
	tcp->dial = (Transfer){.done = on_dial_done, .arg = tcp};

	if (transfer_has_spare_descriptors(&tcp->stream.fault))
	{
		/* No HTTP is spoken: the scheme is only there to make a URL. */
		transfer_create(&tcp->dial, psprintf("http://%s/", tcp->endpoint));
		curl_easy_setopt(tcp->dial.handle, CURLOPT_CONNECT_ONLY, 1L);
		curl_easy_setopt(tcp->dial.handle, CURLOPT_SOCKOPTFUNCTION, on_socket_made);
		curl_easy_setopt(tcp->dial.handle, CURLOPT_SOCKOPTDATA, tcp);
		if (networks != NULL)
			transfer_confine(&tcp->dial, networks);
		transfer_start(&tcp->dial);
	}
	return &tcp->stream;
}
