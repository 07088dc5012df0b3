/*
 * exchange.c
 *	  Takes a request from its first line to its answer.
 *
 * The listener answers only /healthz, and what is past a limit.  All else goes to
 * a responder.
 */
#include "postgres.h"

#include "base/settings.h"
#include "formats/otlp/otlp_answer.h"
#include "portal/listener/body_buffer.h"
#include "portal/listener/event_stream.h"
#include "portal/listener/exchange.h"
#include "portal/listener/pool.h"
#include "portal/listener/request_message.h"
#include "portal/listener/span_exporter.h"
#include "portal/protocol/bounds.h"
#include "render/assets.h"
#include "workers/runtime/worker.h"

#define JSON_TYPE "application/json"

#define TOO_LARGE "a body may have up to 32 MiB"

static dlist_head asking = DLIST_STATIC_INIT(asking);

static const char *const header_names[FIELD_COUNT] = {
	[FIELD_CONTENT_TYPE] = "Content-Type",
	[FIELD_DISPOSITION] = "Content-Disposition",
	[FIELD_LOCATION] = "Location",
	[FIELD_SET_COOKIE] = "Set-Cookie",
	[FIELD_ALLOW] = "Allow",
	[FIELD_ACCEPT_ENCODING] = "Accept-Encoding",
	[FIELD_WARNING] = "Warning",
	[FIELD_REPLAYED] = "Idempotent-Replayed",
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

static Span
path_of(const Exchange *exchange)
{
	size_t length = strcspn(exchange->target, "?#");

	length -= length > 0 && exchange->target[length - 1] == '/';
	return (Span){exchange->target, length};
}

static bool
is_for_path(const Exchange *exchange, const char *path)
{
	return span_is(path_of(exchange), path);
}

/* Under any prefix, since an endpoint may be given wrongly. */
static bool
brings_traces(const Exchange *exchange)
{
	Span path = path_of(exchange);
	size_t length = strlen(OTLP_PATH);

	return is_for_path(exchange, "/v1/ingest/otlp") ||
		   (path.length >= length &&
			memcmp(path.data + path.length - length, OTLP_PATH, length) == 0);
}

/* An OTLP sender of protobuf is refused in protobuf, whoever refuses it. */
static void
set_whole_answer(Client *client, Message reply)
{
	OtlpAnswer status;

	if (reply.code >= MHD_HTTP_BAD_REQUEST && is_for_path(&client->exchange, OTLP_PATH) &&
		is_media_type(client_header(client, "Content-Type"), PROTOBUF_TYPE))
	{
		otlp_write_status(&status, reply.code, reply.fields[FIELD_ERROR]);
		reply.fields[FIELD_CONTENT_TYPE] = PROTOBUF_TYPE;
		reply.body = (Span){(const char *) status.bytes, status.length};
	}
	set_answer(client, &reply,
			   MHD_create_response_from_buffer(
				   reply.body.length, unconstify(char *, reply.body.data), MHD_RESPMEM_MUST_COPY));
}

static void
set_fixed_answer(Client *client, int status, const char *json, const char *error)
{
	set_whole_answer(client,
					 (Message){.code = status,
							   .fields = {[FIELD_CONTENT_TYPE] = JSON_TYPE, [FIELD_ERROR] = error},
							   .body = {json, strlen(json)}});
}

/* With 413, 503 or 504.  "why" needs no escaping. */
static void
refuse(Client *client, int status, const char *why)
{
	const char *name = status == MHD_HTTP_CONTENT_TOO_LARGE ? "too_large"
					   : status == MHD_HTTP_GATEWAY_TIMEOUT ? "unconfirmed"
															: "unavailable";
	char json[200];

	snprintf(json, sizeof(json), "{\"error\": \"%s\", \"message\": \"%s\"}\n", name, why);
	set_fixed_answer(client, status, json, why);
}

/* Spans about taking spans would never end, if crabtel exports to itself. */
static void
trace_request(const Client *client, const Message *reply)
{
	const Exchange *exchange = &client->exchange;

	if (settings.otlp_endpoint[0] != '\0' && exchange->status != 0 && !brings_traces(exchange))
		exporter_add(&(Served){client_header(client, "traceparent"), exchange->method,
							   reply ? reply->fields[FIELD_ROUTE] : NULL,
							   reply ? reply->fields[FIELD_REQUEST_ID] : NULL, exchange->status,
							   exchange->received_at});
}

static void
refuse_unasked(Client *client, int status, const char *why)
{
	refuse(client, status, why);
	trace_request(client, NULL);
}

static uint64
declared_length(const Client *client)
{
	const char *declared = client_header(client, "Content-Length");

	return declared ? strtoull(declared, NULL, 10) : 0;
}

/* Room for all of the body is set aside now, so that no upload fails half way. */
static void
invite_body(Client *client)
{
	if (client_reserve(client, BUDGET_UPLOADS, declared_length(client)))
		client->exchange.leaves_input_unread = false;
	else
		refuse(client, MHD_HTTP_SERVICE_UNAVAILABLE, TOO_MUCH_IN_TRANSIT);
}

/* After a 503 the client would write again. */
static void
refuse_answer(Client *client, const Message *reply)
{
	if (strcmp(client->exchange.method, "POST") == 0 && reply->code < MHD_HTTP_BAD_REQUEST)
		refuse(client, MHD_HTTP_GATEWAY_TIMEOUT,
			   "it is stored, but there is no room for its answer");
	else
		refuse(client, MHD_HTTP_SERVICE_UNAVAILABLE, TOO_MUCH_IN_TRANSIT);
}

static void
take_reply(void *arg, const Message *reply)
{
	Client *client = arg;

	client_drop_body(client);
	if (reply == NULL)
		refuse(client, MHD_HTTP_SERVICE_UNAVAILABLE, NO_RESPONDER);
	else if (reply->code == MHD_HTTP_CONTINUE)
		invite_body(client);
	else if (!client_reserve(client, BUDGET_ANSWERS, reply->body.length))
		refuse_answer(client, reply);
	else if (reply->fields[FIELD_WATCH] != NULL &&
			 event_streams_are_too_many(reply->fields[FIELD_WATCHER]))
		refuse(client, MHD_HTTP_SERVICE_UNAVAILABLE, "too many streams");
	else if (reply->fields[FIELD_WATCH] != NULL)
		set_answer(client, reply, event_stream_open(client, reply));
	else
		set_whole_answer(client, *reply);
	trace_request(client, reply);
	client_resume(client);
}

/* Pass on the requests that callbacks have left. */
void
exchanges_ask(void)
{
	while (!dlist_is_empty(&asking))
	{
		Client *client = dlist_container(Client, asking_node, dlist_pop_head_node(&asking));
		Message request = request_message_from(
			client, client->exchange.phase == PHASE_CHECKING ? PURPOSE_CHECK : PURPOSE_ANSWER);

		client->exchange.client_key = request_client_key(client, &request);
		pool_submit(&request, client->exchange.client_key, take_reply, client);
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
	uint64 length = declared_length(client);
	bool is_chunked = client_header(client, "Transfer-Encoding") != NULL;

	client->exchange.phase = PHASE_BODY;
	client_allow(client, TRANSFER_TIMEOUT_MS);
	if (length <= MAX_UNCHECKED_BYTES && !is_chunked)
		return;

	client->exchange.leaves_input_unread = true;
	if (length > MAX_BODY_BYTES)
		refuse_unasked(client, MHD_HTTP_CONTENT_TOO_LARGE, TOO_LARGE);
	else
		ask(client, PHASE_CHECKING);
}

/* The library takes no answer in the middle of a body, so we pass over the rest. */
static void
refuse_body(Client *client, int status, const char *why)
{
	client_drop_body(client);
	refuse_unasked(client, status, why);
	client_allow(client, QUEUE_TIMEOUT_MS);
}

static void
take_body(Client *client, const char *data, size_t length)
{
	Exchange *exchange = &client->exchange;
	size_t total = exchange->body_length + length;

	if (exchange->status != 0)
		return;
	if (total > MAX_BODY_BYTES)
	{
		refuse_body(client, MHD_HTTP_CONTENT_TOO_LARGE, TOO_LARGE);
		return;
	}

	if ((total > exchange->room.bytes && !client_reserve(client, BUDGET_UPLOADS, total)) ||
		!append_to_body(&exchange->body, &exchange->body_length, (Span){data, length}))
		refuse_body(client, MHD_HTTP_SERVICE_UNAVAILABLE, TOO_MUCH_IN_TRANSIT);
}

static void
take_request(Client *client)
{
	if (is_for_path(&client->exchange, "/healthz"))
		set_fixed_answer(client, MHD_HTTP_OK, "{\"status\": \"ok\"}\n", NULL);
	else if (clients_are_too_many())
		refuse_unasked(client, MHD_HTTP_SERVICE_UNAVAILABLE, "too many connections");
	else
		ask(client, PHASE_ASKING);
}

/* Called for the head, for each piece of the body, at its end, and after a pause. */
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
