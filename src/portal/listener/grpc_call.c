/*
 * grpc_call.c
 *	  Turns a gRPC Export into a POST of /v1/traces, and its reply back.
 *
 * Flow control holds a large message back until its token has been checked.
 */
#include "postgres.h"

#include "port/pg_bswap.h"
#include "utils/timestamp.h"

#include "formats/otlp/otlp_answer.h"
#include "formats/text/base64.h"
#include "formats/text/url.h"
#include "portal/listener/body_buffer.h"
#include "portal/listener/budget.h"
#include "portal/listener/grpc_call.h"
#include "portal/listener/pool.h"
#include "portal/protocol/bounds.h"
#include "workers/runtime/worker.h"

#define EXPORT_METHOD "/opentelemetry.proto.collector.trace.v1.TraceService/Export"

/* Whether the message is compressed, and its length. */
#define PREFIX_BYTES 5

/* A header is cut to fit, and a key that is too long must still be so. */
#define MAX_HEADER_BYTES (MAX_IDEMPOTENCY_KEY_BYTES + 2)

/* What calls send before their token is checked counts as one client's. */
#define UNCHECKED_CLIENT 0

#define GRPC_TYPE "application/grpc"

typedef enum Header
{
	HEADER_PATH,
	HEADER_AUTHORIZATION,
	HEADER_ENCODING,
	HEADER_USER_AGENT,
	HEADER_CONTENT_TYPE,
	HEADER_IDEMPOTENCY_KEY,
	HEADER_COUNT,
} Header;

typedef struct GrpcCall
{
	dlist_node node;
	GrpcPeer *peer; /* NULL once the connection is gone */
	int32 stream;
	TimestampTz received_at;
	char headers[HEADER_COUNT][MAX_HEADER_BYTES];
	char *body;
	size_t length;
	uint32 client;
	Reservation room;
	bool has_no_room;

	bool is_whole;
	bool is_checked;
	bool is_asking; /* it must then stay, with its body */
	bool is_answered;
	bool is_closed;
	uint8 answer[PREFIX_BYTES + sizeof(OtlpAnswer)];
	size_t unsent;
} GrpcCall;

static int call_count;

static nghttp2_nv
header(const char *name, const char *value)
{
	return (nghttp2_nv){(uint8 *) unconstify(char *, name), (uint8 *) unconstify(char *, value),
						strlen(name), strlen(value), NGHTTP2_NV_FLAG_NONE};
}

static void
drop_body(GrpcCall *call)
{
	budget_release(&call->room);
	free(call->body);
	call->body = NULL;
	call->length = 0;
}

static void
drop_call(GrpcCall *call)
{
	if (call->peer != NULL)
		dlist_delete(&call->node);
	drop_body(call);
	free(call);
	call_count--;
}

/* Calls that were reset or hung up on still count until their reply comes. */
static int
on_begin_headers(nghttp2_session *session, const nghttp2_frame *frame, void *arg)
{
	GrpcPeer *peer = arg;
	GrpcCall *call = NULL;
	dlist_iter iterator;
	int count = 0;

	if (frame->headers.cat != NGHTTP2_HCAT_REQUEST)
		return 0;
	dlist_foreach(iterator, &peer->calls)
		count++;
	if (count < 2 * GRPC_MAX_CALLS && call_count < MAX_GRPC_CONNECTIONS * GRPC_MAX_CALLS)
		call = calloc(1, sizeof(GrpcCall));
	if (call == NULL)
		return nghttp2_submit_rst_stream(session, 0, frame->hd.stream_id, NGHTTP2_REFUSED_STREAM);

	call_count++;
	call->peer = peer;
	call->stream = frame->hd.stream_id;
	call->received_at = GetCurrentTimestamp();
	dlist_push_tail(&peer->calls, &call->node);
	return nghttp2_session_set_stream_user_data(session, call->stream, call);
}

static int
on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8 *name,
		  size_t name_length, const uint8 *value, size_t value_length, uint8 flags, void *peer)
{
	static const char *const names[] = {":path",	  "authorization", "grpc-encoding",
										"user-agent", "content-type",  "idempotency-key"};
	GrpcCall *call = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);

	for (int i = 0; i < HEADER_COUNT && call != NULL && frame->headers.cat == NGHTTP2_HCAT_REQUEST;
		 i++)
	{
		if (strcmp((const char *) name, names[i]) == 0)
			strlcpy(call->headers[i], (const char *) value, MAX_HEADER_BYTES);
	}
	return 0;
}

static bool
reserve(GrpcCall *call, size_t bytes)
{
	return bytes <= call->room.bytes ||
		   budget_reserve(&call->room, BUDGET_UPLOADS,
						  call->is_checked ? call->client : UNCHECKED_CLIENT, bytes);
}

static int
on_data(nghttp2_session *session, uint8 flags, int32 stream, const uint8 *data, size_t length,
		void *peer)
{
	GrpcCall *call = nghttp2_session_get_stream_user_data(session, stream);

	nghttp2_session_consume_connection(session, length);
	if (call == NULL || call->is_answered || call->has_no_room || length == 0)
		return 0;

	call->has_no_room =
		!reserve(call, call->length + length) ||
		!append_to_body(&call->body, &call->length, (Span){(const char *) data, length});
	return 0;
}

static bool
ends_stream(const nghttp2_frame *frame)
{
	return (frame->hd.type == NGHTTP2_DATA || frame->hd.type == NGHTTP2_HEADERS) &&
		   (frame->hd.flags & NGHTTP2_FLAG_END_STREAM);
}

static int
on_frame(nghttp2_session *session, const nghttp2_frame *frame, void *peer)
{
	GrpcCall *call = nghttp2_session_get_stream_user_data(session, frame->hd.stream_id);

	if (call != NULL && ends_stream(frame))
		call->is_whole = true;
	return 0;
}

/* A sender that was refused early is told to stop. */
static int
on_frame_sent(nghttp2_session *session, const nghttp2_frame *frame, void *peer)
{
	if (ends_stream(frame) &&
		nghttp2_session_get_stream_remote_close(session, frame->hd.stream_id) == 0)
		nghttp2_submit_rst_stream(session, 0, frame->hd.stream_id, NGHTTP2_NO_ERROR);
	return 0;
}

static int
on_stream_close(nghttp2_session *session, int32 stream, uint32 error, void *peer)
{
	GrpcCall *call = nghttp2_session_get_stream_user_data(session, stream);

	if (call != NULL && call->is_asking)
		call->is_closed = true;
	else if (call != NULL)
		drop_call(call);
	return 0;
}

static ssize_t
give_answer(nghttp2_session *session, int32 stream, uint8 *buffer, size_t room, uint32 *flags,
			nghttp2_data_source *source, void *peer)
{
	GrpcCall *call = source->ptr;
	size_t length = Min(room, call->unsent);
	nghttp2_nv trailer = header("grpc-status", "0");

	memcpy(buffer, call->answer, length);
	call->unsent -= length;
	memmove(call->answer, call->answer + length, call->unsent);
	if (call->unsent == 0)
	{
		*flags |= NGHTTP2_DATA_FLAG_EOF | NGHTTP2_DATA_FLAG_NO_END_STREAM;
		nghttp2_submit_trailer(session, stream, &trailer, 1);
	}
	return (ssize_t) length;
}

#define ANSWER_HEADERS                                                                             \
	header(":status", "200"), header("content-type", GRPC_TYPE),                                   \
		header("grpc-accept-encoding", "identity,gzip")

static void
accept_call(GrpcCall *call, Span response)
{
	nghttp2_nv headers[] = {ANSWER_HEADERS};
	uint32 length = pg_hton32(response.length);

	memcpy(call->answer + 1, &length, sizeof(length));
	memcpy(call->answer + PREFIX_BYTES, response.data, response.length);
	call->unsent = PREFIX_BYTES + response.length;
	call->is_answered = true;
	drop_body(call);
	nghttp2_submit_response(
		call->peer->session, call->stream, headers, lengthof(headers),
		&(nghttp2_data_provider){.source.ptr = call, .read_callback = give_answer});
	worker_status.processed++;
}

static char *
status_details(int http_status, const char *message)
{
	OtlpAnswer status;

	otlp_write_status(&status, http_status, message);
	return base64_of(status.bytes, status.length);
}

static char *
percent_encoded(const char *message)
{
	StringInfo encoded = makeStringInfo();

	url_append_bytes(encoded, message);
	return encoded->data;
}

static void
refuse_call(GrpcCall *call, int http_status, const char *message)
{
	nghttp2_nv headers[] = {
		ANSWER_HEADERS,
		header("grpc-status", psprintf("%d", grpc_code_for(http_status))),
		header("grpc-message", percent_encoded(message)),
		header("grpc-status-details-bin", status_details(http_status, message)),
	};

	call->is_answered = true;
	drop_body(call);
	nghttp2_submit_response(call->peer->session, call->stream, headers, lengthof(headers), NULL);
	worker_status.failed++;
}

/* Any other client would take gRPC's refusal, which has status 200, for a success. */
static void
refuse_plain_request(GrpcCall *call)
{
	nghttp2_nv status = header(":status", "415");

	call->is_answered = true;
	drop_body(call);
	nghttp2_submit_response(call->peer->session, call->stream, &status, 1, NULL);
	worker_status.failed++;
}

/* With the prefix; as far as is known yet. */
static size_t
expected_length(const GrpcCall *call)
{
	uint32 declared = 0;

	if (call->length >= PREFIX_BYTES)
		memcpy(&declared, call->body + 1, sizeof(declared));
	return PREFIX_BYTES + (size_t) pg_ntoh32(declared);
}

static void
invite_message(GrpcCall *call)
{
	call->is_checked = true;
	budget_release(&call->room);
	if (reserve(call, expected_length(call)))
		nghttp2_session_set_local_window_size(call->peer->session, 0, call->stream,
											  MAX_TRACES_BYTES + MIB);
	else
		refuse_call(call, 503, TOO_MUCH_IN_TRANSIT);
}

static void
take_reply(void *arg, const Message *reply)
{
	GrpcCall *call = arg;
	GrpcPeer *peer = call->peer;

	call->is_asking = false;
	if (peer == NULL || call->is_closed)
	{
		drop_call(call);
		return;
	}

	if (reply == NULL)
		refuse_call(call, 503, NO_RESPONDER);
	else if (reply->code == 100)
		invite_message(call);
	else if (reply->code == 200)
		accept_call(call, reply->body);
	else
		refuse_call(call, reply->code == 422 ? 400 : reply->code, reply->fields[FIELD_ERROR]);
	peer->wake(peer, reply != NULL && reply->code <= 200);
}

static void
ask(GrpcCall *call, Purpose purpose)
{
	const char *encoding = call->headers[HEADER_ENCODING];
	Message request = {
		.code = purpose,
		.fields = {[FIELD_METHOD] = "POST",
				   [FIELD_TARGET] = OTLP_PATH,
				   [FIELD_AUTHORIZATION] = call->headers[HEADER_AUTHORIZATION],
				   [FIELD_CONTENT_TYPE] = PROTOBUF_TYPE,
				   [FIELD_CONTENT_ENCODING] = call->body[0] != 0 ? encoding : NULL,
				   [FIELD_IDEMPOTENCY_KEY] = call->headers[HEADER_IDEMPOTENCY_KEY],
				   [FIELD_USER_AGENT] = call->headers[HEADER_USER_AGENT],
				   [FIELD_ADDRESS] = call->peer->address,
				   [FIELD_RECEIVED_AT] = psprintf(INT64_FORMAT, call->received_at)},
	};
	const char *token = message_bearer_token(&request);

	if (purpose == PURPOSE_ANSWER)
		request.body = (Span){call->body + PREFIX_BYTES, call->length - PREFIX_BYTES};
	call->is_asking = true;
	call->client = token_client_key(token ? token : "");
	pool_submit(&request, call->client, take_reply, call);
	worker_tick_by(0);
}

static void
advance(GrpcCall *call)
{
	size_t expected = expected_length(call);

	/* Its headers may not be complete. */
	if (!call->is_whole && call->length == 0 && !call->has_no_room)
		return;

	if (strncmp(call->headers[HEADER_CONTENT_TYPE], GRPC_TYPE, strlen(GRPC_TYPE)) != 0)
		refuse_plain_request(call);
	else if (strcmp(call->headers[HEADER_PATH], EXPORT_METHOD) != 0)
		refuse_call(call, 404, "only traces are taken here");
	else if (expected > PREFIX_BYTES + MAX_TRACES_BYTES)
		refuse_call(call, 413, "a message may have up to 16 MiB");
	else if (call->has_no_room)
		refuse_call(call, 503, TOO_MUCH_IN_TRANSIT);
	else if (call->length > expected || (call->is_whole && call->length < expected))
		refuse_call(call, 400, "the call does not hold exactly one message");
	else if (expected > MAX_UNCHECKED_BYTES && !call->is_checked)
		ask(call, PURPOSE_CHECK);
	else if (call->is_whole)
		ask(call, PURPOSE_ANSWER);
}

/* Call this outside the library, whenever it has read something or "wake" was called. */
void
grpc_calls_advance(GrpcPeer *peer)
{
	dlist_iter iterator;

	dlist_foreach(iterator, &peer->calls)
	{
		GrpcCall *call = dlist_container(GrpcCall, node, iterator.cur);

		if (!call->is_asking && !call->is_answered)
			advance(call);
	}
}

bool
grpc_session_open(GrpcPeer *peer)
{
	static nghttp2_session_callbacks *callbacks;
	static nghttp2_option *options;
	nghttp2_settings_entry limits[] = {
		{NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, GRPC_MAX_CALLS},
		{NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, MAX_UNCHECKED_BYTES},
	};

	if ((callbacks == NULL && nghttp2_session_callbacks_new(&callbacks) != 0) ||
		(options == NULL && nghttp2_option_new(&options) != 0))
		return false;
	nghttp2_session_callbacks_set_on_begin_headers_callback(callbacks, on_begin_headers);
	nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
	nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
	nghttp2_session_callbacks_set_on_frame_recv_callback(callbacks, on_frame);
	nghttp2_session_callbacks_set_on_frame_send_callback(callbacks, on_frame_sent);
	nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_close);
	nghttp2_option_set_no_auto_window_update(options, 1);
	nghttp2_option_set_no_closed_streams(options, 1);

	dlist_init(&peer->calls);
	return nghttp2_session_server_new2(&peer->session, callbacks, peer, options) == 0 &&
		   nghttp2_submit_settings(peer->session, 0, limits, lengthof(limits)) == 0 &&
		   nghttp2_session_set_local_window_size(peer->session, 0, 0, MAX_TRACES_BYTES) == 0;
}

/* A call that a responder has goes when its reply comes. */
void
grpc_session_close(GrpcPeer *peer)
{
	dlist_mutable_iter iterator;

	if (peer->session == NULL)
		return;
	nghttp2_session_del(peer->session);
	dlist_foreach_modify(iterator, &peer->calls)
	{
		GrpcCall *call = dlist_container(GrpcCall, node, iterator.cur);

		call->peer = NULL;
		if (!call->is_asking)
			drop_call(call);
	}
}
