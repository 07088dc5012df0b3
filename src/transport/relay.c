/*
 * relay.c
 *	  Lets libcurl speak through an SSH tunnel.
 *
 * libcurl is given one end of a socket pair, and we copy between the other end
 * and the tunnel.  Both last for as long as the peer keeps the connection.
 */
#include "postgres.h"

#include <unistd.h>

#include "utils/memutils.h"

#include "transport/relay.h"
#include "transport/ssh.h"

struct Relay
{
	SshHost *via;
	char *host;
	int port;
	struct curl_slist *alias;

	int new_fd; /* made inside libcurl, where no tunnel can be */
	Timer dial;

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

static void
dial(void *arg)
{
	Relay *relay = arg;

	hang_up(relay);
	relay->fault.code = FAULT_NONE;
	relay->unsent = 0;
	relay->fd = relay->new_fd;
	relay->new_fd = -1;
	relay->tunnel = ssh_tunnel(relay->via, relay->host, relay->port, pump, relay);
	pump(relay);
}

static curl_socket_t
make_socket_pair(void *arg, curlsocktype purpose, struct curl_sockaddr *address)
{
	Relay *relay = arg;
	int ends[2];

	if (relay->new_fd >= 0 ||
		socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends) != 0)
		return CURL_SOCKET_BAD;
	relay->new_fd = ends[0];
	timer_set(&relay->dial, 0);
	return ends[1];
}

static int
is_connected_already(void *unused, curl_socket_t fd, curlsocktype purpose)
{
	return CURL_SOCKOPT_ALREADY_CONNECTED;
}

/* Its owner must close it when "via" changes. */
Relay *
relay_open(SshHost *via, const char *host, int port)
{
	static uint32 relays;
	Relay *relay = MemoryContextAllocZero(TopMemoryContext, sizeof(Relay));

	relay->via = via;
	relay->host = MemoryContextStrdup(TopMemoryContext, host);
	relay->port = port;
	relay->new_fd = -1;
	relay->dial = (Timer){.fire = dial, .arg = relay};

	/* Never dialled.  It spares a name lookup, and keeps others from reusing the connection. */
	relays++;
	relay->alias = curl_slist_append(
		NULL, psprintf("::127.%u.%u.%u:1", relays >> 16 & 255, relays >> 8 & 255, relays & 255));
	if (relay->alias == NULL)
		ereport(ERROR, errcode(ERRCODE_OUT_OF_MEMORY), errmsg("out of memory"));
	return relay;
}

void
relay_carry(Relay *relay, Transfer *transfer)
{
	curl_easy_setopt(transfer->handle, CURLOPT_CONNECT_TO, relay->alias);
	curl_easy_setopt(transfer->handle, CURLOPT_OPENSOCKETFUNCTION, make_socket_pair);
	curl_easy_setopt(transfer->handle, CURLOPT_OPENSOCKETDATA, relay);
	curl_easy_setopt(transfer->handle, CURLOPT_SOCKOPTFUNCTION, is_connected_already);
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
	timer_cancel(&relay->dial);
	if (relay->new_fd >= 0)
		close(relay->new_fd);
	curl_slist_free_all(relay->alias);
	pfree(relay->host);
	pfree(relay);
}
