/*
 * listener.c
 *	  libmicrohttpd, driven by the worker's event loop.
 *
 * A listener is never stopped: its process ends instead.
 */
#include "postgres.h"

#include <unistd.h>

#include "utils/timestamp.h"

#include "portal/listener/event_stream.h"
#include "portal/listener/exchange.h"
#include "portal/listener/listener.h"
#include "portal/protocol/bounds.h"
#include "render/assets.h"
#include "transport/tcp/server_socket.h"
#include "workers/runtime/worker.h"

/* The library closes connections past its own limit unanswered, so that lies beyond ours. */
#define SPARE_CONNECTIONS 200
#define TLS_PRIORITIES "NORMAL:-VERS-ALL:+VERS-TLS1.3:+VERS-TLS1.2"

static struct MHD_Daemon *server;

static Client *
client_of(struct MHD_Connection *connection)
{
	return MHD_get_connection_info(connection, MHD_CONNECTION_INFO_SOCKET_CONTEXT)->socket_context;
}

static void
on_connection(void *unused, struct MHD_Connection *connection, void **client,
			  enum MHD_ConnectionNotificationCode event)
{
	if (event == MHD_CONNECTION_NOTIFY_STARTED)
		*client = client_open(connection);
	else if (*client != NULL)
		client_close(*client);
}

/* Only here is the target still as it was sent, so that an id may hold an escaped slash. */
static void *
on_request_line(void *unused, const char *target, struct MHD_Connection *connection)
{
	Client *client = client_of(connection);

	if (client == NULL)
		return NULL;
	client_end_exchange(client);
	client->exchange.target = strdup(target ? target : "");
	client->exchange.received_at = GetCurrentTimestamp();
	return client->exchange.target ? client : NULL;
}

static enum MHD_Result
on_request(void *unused, struct MHD_Connection *connection, const char *path, const char *method,
		   const char *version, const char *data, size_t *length, void **client)
{
	if (*client == NULL)
		return MHD_NO;
	((Client *) *client)->exchange.method = method;
	return exchange_advance(*client, data, length);
}

static void
on_request_end(void *unused, struct MHD_Connection *connection, void **client,
			   enum MHD_RequestTerminationCode reason)
{
	if (*client == NULL)
		return;
	client_end_exchange(*client);
	client_allow(*client, HEAD_TIMEOUT_MS);
}

/* The default aborts, which would restart the whole server.  FATAL unwinds nothing. */
static void
on_panic(void *unused, const char *file, unsigned int line, const char *reason)
{
	ereport(FATAL, errmsg("libmicrohttpd gave up: %s", reason ? reason : "no reason given"));
}

/* The loop calls this until the descriptor is drained, so that cannot be left to the tick. */
static void
on_readable(void *unused, int fd, uint32 events)
{
	MHD_run(server);
}

static struct MHD_Daemon *
start_library(const Listening *listening, int fd)
{
	struct MHD_OptionItem tls[] = {
		{MHD_OPTION_HTTPS_MEM_CERT, 0, unconstify(char *, listening->certificate)},
		{MHD_OPTION_HTTPS_MEM_KEY, 0, unconstify(char *, listening->key)},
		{MHD_OPTION_HTTPS_PRIORITIES, 0, TLS_PRIORITIES},
		{MHD_OPTION_END, 0, NULL},
	};

	/* clang-format off */
	return MHD_start_daemon(
		MHD_USE_EPOLL | MHD_ALLOW_SUSPEND_RESUME | (listening->certificate ? MHD_USE_TLS : 0),
		0, NULL, NULL, on_request, NULL,
		MHD_OPTION_LISTEN_SOCKET, fd,
		MHD_OPTION_CONNECTION_LIMIT, (unsigned) (MAX_CONNECTIONS + SPARE_CONNECTIONS),
		MHD_OPTION_NOTIFY_CONNECTION, on_connection, NULL,
		MHD_OPTION_URI_LOG_CALLBACK, on_request_line, NULL,
		MHD_OPTION_NOTIFY_COMPLETED, on_request_end, NULL,
		MHD_OPTION_ARRAY, listening->certificate ? tls : &tls[lengthof(tls) - 1],
		MHD_OPTION_END);
	/* clang-format on */
}

bool
listener_start(const Listening *listening, Fault *fault)
{
	int fd = server_socket_open(listening->address, fault);

	if (fd < 0)
		return false;

	/* Callbacks need it, and the first call may raise an error. */
	content_security_policy();

	MHD_set_panic_func(on_panic, NULL);
	server = start_library(listening, fd);
	if (server == NULL)
	{
		/* The library closes it on some of its ways out; we have opened nothing since. */
		close(fd);
		return fault_set(
			fault, FAULT_CONFIG, "%s",
			listening->certificate
				? "crabtel.tls_certificate_path and crabtel.tls_key_path are not a PEM "
				  "certificate and its unencrypted key"
				: "libmicrohttpd could not start");
	}

	if (!loop_watch(MHD_get_daemon_info(server, MHD_DAEMON_INFO_EPOLL_FD)->epoll_fd, EPOLLIN,
					on_readable, NULL))
		elog(ERROR, "could not watch the listener: %m");
	return true;
}

void
listener_serve(void)
{
	MHD_UNSIGNED_LONG_LONG timeout;

	MHD_run(server);
	exchanges_ask();
	event_streams_serve();

	if (MHD_get_timeout(server, &timeout) == MHD_YES)
		worker_tick_by(loop_now() + (Millis) Min(timeout, PG_INT32_MAX));
}
