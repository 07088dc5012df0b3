/*
 * client.c
 *	  What one HTTP connection may cost: time, memory and a descriptor.
 *
 * Nothing here raises an error.
 */
#include "postgres.h"

#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "portal/listener/client.h"
#include "portal/protocol/bounds.h"
#include "workers/runtime/worker.h"

#define LINGER_MS 3000
#define MAX_LINGERING 64

/* A closed connection whose input is still being thrown away. */
typedef struct Lingerer
{
	Timer timer;
	int socket;
} Lingerer;

static int client_count;
static int lingerer_count;

/* Those whose turn it is, the longest waiting first. */
static dlist_head slow_clients = DLIST_STATIC_INIT(slow_clients);

static void
stop_clock(Client *client)
{
	if (client->is_slow)
		dlist_delete(&client->slow_node);
	client->is_slow = false;
	timer_cancel(&client->deadline);
}

/* The library then finds the socket closed, and cleans up as usual. */
static void
cut_off(void *client)
{
	stop_clock(client);
	shutdown(((Client *) client)->socket, SHUT_RDWR);
}

/* Give the client so long for what it has to do next, however it trickles. */
void
client_allow(Client *client, Millis time)
{
	stop_clock(client);
	client->is_slow = true;
	dlist_push_tail(&slow_clients, &client->slow_node);
	timer_set(&client->deadline, loop_now() + time);
}

void
client_suspend(Client *client)
{
	stop_clock(client);
	MHD_suspend_connection(client->connection);
}

void
client_resume(Client *client)
{
	client_allow(client, TRANSFER_TIMEOUT_MS);
	MHD_resume_connection(client->connection);
	worker_tick_by(0);
}

bool
clients_are_too_many(void)
{
	return client_count > MAX_CONNECTIONS;
}

/* Idle and slow clients make room for new ones, so they cannot lock anyone out. */
Client *
client_open(struct MHD_Connection *connection)
{
	Client *client = calloc(1, sizeof(Client));

	if (client == NULL)
		return NULL;
	if (client_count++ >= MAX_CONNECTIONS - 1 || !loop_has_spare_descriptors())
	{
		if (!dlist_is_empty(&slow_clients))
			cut_off(dlist_head_element(Client, slow_node, &slow_clients));
	}

	client->connection = connection;
	client->socket =
		MHD_get_connection_info(connection, MHD_CONNECTION_INFO_CONNECTION_FD)->connect_fd;
	client->deadline = (Timer){.fire = cut_off, .arg = client};
	client_allow(client, HEAD_TIMEOUT_MS);
	return client;
}

/* Returns false if its credential cannot have so many bytes.  A small exchange always fits. */
bool
client_reserve(Client *client, Budget budget, size_t bytes)
{
	return budget_reserve(&client->exchange.room, budget, client->exchange.client_key, bytes);
}

void
client_drop_body(Client *client)
{
	Exchange *exchange = &client->exchange;

	free(exchange->body);
	exchange->body = NULL;
	exchange->body_length = 0;
	budget_release(&exchange->room);
}

static void
end_lingering(void *arg)
{
	Lingerer *lingerer = arg;

	timer_cancel(&lingerer->timer);
	loop_unwatch(lingerer->socket);
	close(lingerer->socket);
	free(lingerer);
	lingerer_count--;
}

static void
discard_input(void *lingerer, int socket, uint32 events)
{
	ssize_t length = recv(socket, NULL, MIB, MSG_TRUNC | MSG_DONTWAIT);

	if (length == 0 || (length < 0 && errno != EAGAIN))
		end_lingering(lingerer);
}

/* Closing on unread input resets the connection, and a client that still sends never sees why. */
static void
linger(const Client *client)
{
	Lingerer *lingerer = lingerer_count < MAX_LINGERING ? calloc(1, sizeof(Lingerer)) : NULL;

	if (lingerer == NULL)
		return;
	lingerer->socket = fcntl(client->socket, F_DUPFD_CLOEXEC, 0);
	if (lingerer->socket < 0)
	{
		free(lingerer);
		return;
	}

	lingerer_count++;
	lingerer->timer = (Timer){.fire = end_lingering, .arg = lingerer};
	timer_set(&lingerer->timer, loop_now() + LINGER_MS);
	loop_watch(lingerer->socket, EPOLLIN, discard_input, lingerer);
}

/* May be called again. */
void
client_end_exchange(Client *client)
{
	Exchange *exchange = &client->exchange;

	if (exchange->leaves_input_unread)
		linger(client);
	if (exchange->response != NULL)
		MHD_destroy_response(exchange->response);
	client_drop_body(client);
	free(exchange->target);
	*exchange = (Exchange){0};
}

void
client_close(Client *client)
{
	client_end_exchange(client);
	stop_clock(client);
	free(client);
	client_count--;
}

const char *
client_header(const Client *client, const char *name)
{
	return MHD_lookup_connection_value(client->connection, MHD_HEADER_KIND, name);
}
