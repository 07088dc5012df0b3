/*
 * listeners.c
 *	  The targets for the HTTP and gRPC listeners, on loopback, with no responder behind.
 */
#include "postgres.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <unistd.h>

#include "base/settings.h"
#include "portal/listener/grpc.h"
#include "portal/listener/listener.h"
#include "portal/listener/pool.h"
#include "targets.h"
#include "transport/tcp/server_socket.h"
#include "workers/runtime/registry.h"
#include "workers/runtime/worker.h"

#define PIECES 3

typedef struct Asked
{
	ReplyTaker take;
	void *arg;
	int code; /* 0 for no reply */
} Asked;

static struct sockaddr_in listening; /* has no port until a listener is started */
static List *waiting;				 /* of Asked */

STAND_IN(server_socket_open);
STAND_IN(worker_tick_by);
STAND_IN(pool_submit);

/* On any free port. */
int
__wrap_server_socket_open(const char *address, Fault *fault)
{
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0);
	socklen_t size = sizeof(listening);

	listening = (struct sockaddr_in){.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
	REQUIRE(bind(fd, (struct sockaddr *) &listening, size) == 0 && listen(fd, SOMAXCONN) == 0);
	REQUIRE(getsockname(fd, (struct sockaddr *) &listening, &size) == 0);
	return fd;
}

void
__wrap_worker_tick_by(Millis due)
{
}

/* The token "good" is let in, and no token finds no responder. */
void
__wrap_pool_submit(const Message *message, uint32 client, ReplyTaker take, void *arg)
{
	const char *token = message->fields[FIELD_AUTHORIZATION];
	StringInfo sent = makeStringInfo();
	Asked *asked = palloc(sizeof(Asked));

	message_write_head(message, sent);
	if (message->body.length > 0)
		appendBinaryStringInfo(sent, message->body.data, (int) message->body.length);
	REQUIRE(message_read(sent->data, sent->len).body.length == message->body.length);

	*asked = (Asked){take, arg, token != NULL && token[0] != '\0' ? 401 : 0};
	if (token != NULL && strcmp(token, "good") == 0)
		asked->code = message->code == PURPOSE_CHECK ? 100 : 200;
	waiting = lappend(waiting, asked);
}

static void
give_replies(void)
{
	List *answered = waiting;
	ListCell *cell;

	waiting = NIL;
	foreach(cell, answered)
	{
		const Asked *asked = lfirst(cell);
		Message reply = {.code = asked->code, .fields[FIELD_ERROR] = "no", .body = {"{}", 2}};

		asked->take(asked->arg, asked->code != 0 ? &reply : NULL);
	}
}

static void
do_nothing(void *unused)
{
}

/* One turn of the worker, which does not sleep. */
static void
turn(bool is_http)
{
	static Timer now = {.fire = do_nothing};

	timer_set(&now, 0);
	loop_turn();
	if (is_http)
		listener_serve();
}

/* A client sends the input in pieces, and hangs up.  If that is of odd length, before any reply. */
static void
converse(const char *greeting, size_t greeting_length, Span input, bool is_http)
{
	int fd = socket(AF_INET, SOCK_STREAM, 0);
	size_t step = input.length / PIECES + 1;

	/* libFuzzer's alarm may interrupt the call. */
	while (connect(fd, (struct sockaddr *) &listening, sizeof(listening)) != 0)
		REQUIRE(errno == EINTR);
	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
	setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){.l_onoff = 1}, sizeof(struct linger));
	send(fd, greeting, greeting_length, MSG_NOSIGNAL);

	for (size_t at = 0; at < input.length; at += step)
	{
		send(fd, input.data + at, Min(step, input.length - at), MSG_NOSIGNAL | MSG_DONTWAIT);
		turn(is_http);
		if (input.length % 2 == 0)
			give_replies();
		turn(is_http);
	}
	close(fd);
	turn(is_http);
	do
	{
		give_replies();
		turn(is_http);
	} while (waiting != NIL);
}

/* With an endpoint, "traceparent" is read.  No span leaves, since the exporter never ticks. */
FUZZ_TARGET(http)
{
	static Registry no_workers;

	registry = &no_workers;
	settings.otlp_endpoint = "http://127.0.0.1:1";
	if (listening.sin_port == 0)
		REQUIRE(listener_start(&(Listening){0}, &(Fault){0}));
	converse("", 0, (Span){data, length}, true);
}

/* The input is the frames after the preface and an empty SETTINGS. */
FUZZ_TARGET(grpc)
{
	static const char greeting[] = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\4\0\0\0\0\0";

	if (listening.sin_port == 0)
		REQUIRE(grpc_start("", &(Fault){0}));
	converse(greeting, sizeof(greeting) - 1, (Span){data, length}, false);
}
