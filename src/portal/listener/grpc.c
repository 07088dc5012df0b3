/*
 * grpc.c
 *	  The connections on which OTLP traces come by gRPC: sockets, and nghttp2 between them.
 *
 * A connection lasts while calls with a good token keep coming.  Senders reconnect
 * by themselves.
 */
#include "postgres.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "base/event_loop.h"
#include "portal/listener/grpc.h"
#include "portal/listener/grpc_call.h"
#include "portal/protocol/bounds.h"
#include "transport/tcp/server_socket.h"

#define ACCEPT_RETRY_MS 100

typedef struct Link
{
	GrpcPeer peer;
	dlist_node node;
	int fd;
	Timer deadline;
	Timer resume;
	const uint8 *unsent; /* the library's, until it is asked for more */
	size_t unsent_length;
} Link;

/* The one that has been of no use for longest comes first. */
static dlist_head links = DLIST_STATIC_INIT(links);
static int link_count;
static int server_fd;
static Timer accept_again;

static void
close_link(Link *link)
{
	grpc_session_close(&link->peer);
	timer_cancel(&link->deadline);
	timer_cancel(&link->resume);
	loop_unwatch(link->fd);
	close(link->fd);
	dlist_delete(&link->node);
	link_count--;
	free(link);
}

/* Returns false if the connection has failed. */
static bool
send_output(Link *link)
{
	for (;;)
	{
		ssize_t length = (ssize_t) link->unsent_length;

		if (length == 0)
			length = nghttp2_session_mem_send(link->peer.session, &link->unsent);
		if (length <= 0)
			return length == 0;

		link->unsent_length = length;
		length = send(link->fd, link->unsent, link->unsent_length, MSG_NOSIGNAL);
		if (length < 0)
			return errno == EAGAIN;
		link->unsent += length;
		link->unsent_length -= length;
	}
}

static bool
receive_input(Link *link)
{
	uint8 buffer[65536];
	ssize_t length = recv(link->fd, buffer, sizeof(buffer), 0);

	if (length <= 0)
		return length < 0 && errno == EAGAIN;
	return nghttp2_session_mem_recv(link->peer.session, buffer, length) == length;
}

static void on_socket_ready(void *link, int fd, uint32 events);

/* Nothing is read from a peer that does not read. */
static void
serve(void *arg)
{
	Link *link = arg;
	bool is_well = link->unsent_length > 0 || receive_input(link);

	if (is_well)
		grpc_calls_advance(&link->peer);
	if (!is_well || !send_output(link) ||
		(link->unsent_length == 0 && !nghttp2_session_want_read(link->peer.session)) ||
		!loop_watch(link->fd, link->unsent_length > 0 ? EPOLLOUT : EPOLLIN, on_socket_ready, link))
		close_link(link);
}

static void
on_socket_ready(void *link, int fd, uint32 events)
{
	serve(link);
}

static void
send_away(void *arg)
{
	Link *link = arg;

	nghttp2_session_terminate_session(link->peer.session, NGHTTP2_NO_ERROR);
	send_output(link);
	close_link(link);
}

static void
wake(GrpcPeer *peer, bool is_known)
{
	Link *link = (Link *) peer;

	timer_set_by(&link->resume, 0);
	if (!is_known)
		return;
	timer_set(&link->deadline, loop_now() + GRPC_IDLE_TIMEOUT_MS);
	dlist_move_tail(&links, &link->node);
}

static void
open_link(int fd, const struct sockaddr *address)
{
	Link *link = calloc(1, sizeof(Link));
	int on = 1;

	if (link == NULL)
	{
		close(fd);
		return;
	}

	link->fd = fd;
	link->peer.wake = wake;
	link->deadline = (Timer){.fire = send_away, .arg = link};
	link->resume = (Timer){.fire = serve, .arg = link};
	describe_address(address, link->peer.address, sizeof(link->peer.address));
	dlist_push_tail(&links, &link->node);
	link_count++;
	timer_set(&link->deadline, loop_now() + GRPC_IDLE_TIMEOUT_MS);

	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
	if (grpc_session_open(&link->peer))
		serve(link);
	else
		close_link(link);
}

/* Idle connections make room for new ones, so they cannot lock anyone out. */
static void
on_connection(void *unused, int server, uint32 events)
{
	struct sockaddr_storage address;
	socklen_t length = sizeof(address);
	int fd = -1;

	if (link_count > 0 && (link_count >= MAX_GRPC_CONNECTIONS || !loop_has_spare_descriptors()))
		send_away(dlist_head_element(Link, node, &links));
	if (loop_has_spare_descriptors())
		fd = accept4(server, (struct sockaddr *) &address, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);

	if (fd >= 0)
		open_link(fd, (struct sockaddr *) &address);
	else
	{
		loop_unwatch(server);
		timer_set(&accept_again, loop_now() + ACCEPT_RETRY_MS);
	}
}

static void
start_accepting(void *unused)
{
	if (!loop_watch(server_fd, EPOLLIN, on_connection, NULL))
		elog(ERROR, "could not watch the gRPC listener: %m");
}

bool
grpc_start(const char *address, Fault *fault)
{
	server_fd = server_socket_open(address, fault);
	if (server_fd < 0)
		return false;
	accept_again.fire = start_accepting;
	start_accepting(NULL);
	return true;
}
