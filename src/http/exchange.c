/*
 * exchange.c
 *	  Takes a request from its first line to its answer.
 *
 * The listener answers only /healthz, and what is past a limit.  All else goes to
 * a responder.
 */
#include "postgres.h"

#include "http/bounds.h"
#include "http/event_stream.h"
#include "http/exchange.h"
#include "http/pool.h"
#include "http/question.h"
#include "render/assets.h"
#include "worker/worker.h"

#define JSON_TYPE "application/json"

#define TOO_LARGE "{\"error\": \"too_large\", \"message\": \"a body may have up to 32 MiB\"}\n"
#define UNAVAILABLE(why) "{\"error\": \"unavailable\", \"message\": \"" why "\"}\n"

static dlist_head asking = DLIST_STATIC_INIT(asking);

static const char *const header_names[FIELD_COUNT] = {
	[FIELD_CONTENT_TYPE] = "Content-Type",
	[FIELD_DISPOSITION] = "Content-Disposition",
	[FIELD_LOCATION] = "Location",
	[FIELD_SET_COOKIE] = "Set-Cookie",
	[FIELD_ALLOW] = "Allow",
	[FIELD_REQUEST_ID] = "X-Request-Id",
};

/* Without a response, the connection is closed.  The library refuses a header with a line break. */
static void
set_answer(Client *client, const Message *reply, struct MHD_Response *response)
{
	client->exchange.status = reply->code;
	client->exchange.response = response;
	if (response == NULL)
		return;

	for (int i = 0; i < FIELD_COUNT; i++)
	{
		if (header_names[i] != NULL && reply->fields[i] != NULL)
			MHD_add_response_header(response, header_names[i], reply->fields[i]);
	}
	MHD_add_response_header(response, "Cache-Control", "no-store");
	MHD_add_response_header(response, "Content-Security-Policy", content_security_policy());
	MHD_add_response_header(response, "Referrer-Policy", "same-origin");
	MHD_add_response_header(response, "X-Content-Type-Options", "nosniff");
	if (reply->code == MHD_HTTP_UNAUTHORIZED)
		MHD_add_response_header(response, "WWW-Authenticate", "Bearer realm=\"crabtel\"");
	if (reply->code == MHD_HTTP_SERVICE_UNAVAILABLE)
		MHD_add_response_header(response, "Retry-After", "1");

	if (reply->code >= MHD_HTTP_BAD_REQUEST)
		worker_status.failed++;
	else
		worker_status.processed++;
}

static void
set_fixed_answer(Client *client, int status, const char *json)
{
	Message reply = {.code = status, .fields = {[FIELD_CONTENT_TYPE] = JSON_TYPE}};

	set_answer(client, &reply,
			   MHD_create_response_from_buffer(strlen(json), unconstify(char *, json),
											   MHD_RESPMEM_PERSISTENT));
}

/* After a 503 the client would write again. */
static bool
has_written(const Client *client)
{
	return strcmp(client->exchange.method, "POST") == 0;
}

static void
take_reply(void *arg, const Message *reply)
{
	Client *client = arg;

	client_drop_body(client);
	if (reply == NULL)
		set_fixed_answer(client, MHD_HTTP_SERVICE_UNAVAILABLE,
						 UNAVAILABLE("no database worker was free in time, or it ended"));
	else if (reply->code == MHD_HTTP_CONTINUE)
		client->exchange.leaves_input_unread = false;
	else if (reply->fields[FIELD_WATCH] != NULL && event_streams_are_too_many())
		set_fixed_answer(client, MHD_HTTP_SERVICE_UNAVAILABLE, UNAVAILABLE("too many streams"));
	else if (reply->fields[FIELD_WATCH] != NULL)
		set_answer(client, reply, event_stream_open(client, reply));
	else if (!client_charge(client, reply->body.length) && !has_written(client))
		set_fixed_answer(client, MHD_HTTP_SERVICE_UNAVAILABLE, UNAVAILABLE("too much in transit"));
	else
		set_answer(client, reply,
				   MHD_create_response_from_buffer(reply->body.length,
												   unconstify(char *, reply->body.data),
												   MHD_RESPMEM_MUST_COPY));
	client_resume(client);
}

/* Pass on the questions that callbacks have left. */
void
exchanges_ask(void)
{
	while (!dlist_is_empty(&asking))
	{
		Client *client = dlist_container(Client, asking_node, dlist_pop_head_node(&asking));
		Message question = question_from(
			client, client->exchange.phase == PHASE_CHECKING ? PURPOSE_CHECK : PURPOSE_ANSWER);

		pool_ask(&question, question_asker(&question), take_reply, client);
	}
}

static void
ask(Client *client, Phase phase)
{
	client->exchange.phase = phase;
	client_suspend(client);
	dlist_push_tail(&asking, &client->asking_node);
}

static void
take_head(Client *client)
{
	const char *declared = client_header(client, "Content-Length");
	uint64 length = declared ? strtoull(declared, NULL, 10) : 0;
	bool is_chunked = client_header(client, "Transfer-Encoding") != NULL;

	client->exchange.phase = PHASE_BODY;
	client_allow(client, TRANSFER_TIMEOUT_MS);
	if (length <= MAX_UNCHECKED_BYTES && !is_chunked)
		return;

	client->exchange.leaves_input_unread = true;
	if (length > MAX_BODY_BYTES)
		set_fixed_answer(client, MHD_HTTP_CONTENT_TOO_LARGE, TOO_LARGE);
	else
		ask(client, PHASE_CHECKING);
}

/* The library takes no answer in the middle of a body, so the rest of a refused one is passed over.
 */
static void
refuse_body(Client *client, int status, const char *json)
{
	client_drop_body(client);
	set_fixed_answer(client, status, json);
	client_allow(client, QUEUE_TIMEOUT_MS);
}

static void
take_body(Client *client, const char *data, size_t length)
{
	Exchange *exchange = &client->exchange;
	char *grown = NULL;

	if (exchange->status != 0)
		return;
	if (exchange->body_length + length > MAX_BODY_BYTES)
	{
		refuse_body(client, MHD_HTTP_CONTENT_TOO_LARGE, TOO_LARGE);
		return;
	}

	if (client_charge(client, length))
		grown = realloc(exchange->body, exchange->body_length + length);
	if (grown == NULL)
	{
		refuse_body(client, MHD_HTTP_SERVICE_UNAVAILABLE, UNAVAILABLE("too much in transit"));
		return;
	}
	memcpy(grown + exchange->body_length, data, length);
	exchange->body = grown;
	exchange->body_length += length;
}

static bool
is_health_check(const Exchange *exchange)
{
	return strcspn(exchange->target, "?") == strlen("/healthz") &&
		   strncmp(exchange->target, "/healthz", strlen("/healthz")) == 0;
}

static void
take_request(Client *client)
{
	if (is_health_check(&client->exchange))
		set_fixed_answer(client, MHD_HTTP_OK, "{\"status\": \"ok\"}\n");
	else if (clients_are_too_many())
		set_fixed_answer(client, MHD_HTTP_SERVICE_UNAVAILABLE, UNAVAILABLE("too many connections"));
	else
		ask(client, PHASE_ASKING);
}

/* The library calls this for the head, for each piece of the body, at its end, and after a pause.
 */
enum MHD_Result
exchange_advance(Client *client, const char *data, size_t *length)
{
	Exchange *exchange = &client->exchange;

	if (*length > 0)
	{
		take_body(client, data, *length);
		*length = 0;
		return MHD_YES;
	}

	if (exchange->phase == PHASE_HEAD)
		take_head(client);
	else if (exchange->phase == PHASE_CHECKING)
		exchange->phase = PHASE_BODY;
	else if (exchange->phase == PHASE_BODY && exchange->status == 0)
		take_request(client);

	if (exchange->status == 0)
		return MHD_YES;
	exchange->phase = PHASE_SENDING;
	if (exchange->response == NULL)
		return MHD_NO;
	return MHD_queue_response(client->connection, exchange->status, exchange->response);
}
