/*
 * span_exporter.c
 *	  Sends a span for each of the portal's requests to crabtel.otlp_endpoint.
 *
 * A request only fills a place in a bounded queue.  While the collector takes nothing,
 * one batch is tried again, and spans that find the queue full are dropped.
 */
#include "postgres.h"

#include "common/pg_prng.h"
#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/timestamp.h"

#include "base/settings.h"
#include "formats/otlp/otlp_answer.h"
#include "formats/otlp/otlp_reader.h"
#include "formats/text/timestamp.h"
#include "portal/listener/span_exporter.h"
#include "transport/http/http_call.h"
#include "workers/runtime/worker.h"

#define QUEUE_SPANS 4096
#define BATCH_SPANS 512
#define BATCH_DELAY_MS 500
#define EXPORT_TIMEOUT_MS 10000
#define MAX_PAUSE_MS 30000
#define MAX_ANSWER_BYTES 65536

#define SPAN_KIND_SERVER 2
#define STATUS_CODE_ERROR 2

typedef struct QueuedSpan
{
	char trace_id[16];
	char span_id[8];
	char parent_id[8];
	bool has_parent;
	int status;
	TimestampTz began_at;
	TimestampTz ended_at;
	char method[8];
	char route[64];
	char request_id[32];
} QueuedSpan;

static char *endpoint; /* the setting, as of the latest tick */
static QueuedSpan *queue;
static int queued;
static Millis due;

static char *batch; /* until it is taken, or refused for good */
static size_t batch_length;
static int failures;
static HttpCall call;
static Fault latest_fault;

static bool
read_id(const char *hex, char *id, size_t length)
{
	if (strspn(hex, "0123456789abcdef") != 2 * length || hex[2 * length] != '-' ||
		strspn(hex, "0") == 2 * length)
		return false;
	hex_decode(hex, 2 * length, id);
	return true;
}

/* W3C Trace Context: version-trace-parent-flags.  A later version may add fields. */
static bool
read_traceparent(const char *text, QueuedSpan *span, bool *is_sampled)
{
	const char *flags = text + strnlen(text, strlen("00-") + 32 + 1 + 16 + 1);

	if (strspn(text, "0123456789abcdef") != 2 || text[2] != '-' || strncmp(text, "ff", 2) == 0 ||
		!read_id(text + 3, span->trace_id, sizeof(span->trace_id)) ||
		!read_id(text + 36, span->parent_id, sizeof(span->parent_id)) ||
		strspn(flags, "0123456789abcdef") != 2 ||
		(flags[2] != '\0' && (flags[2] != '-' || strncmp(text, "00", 2) == 0)))
		return false;
	*is_sampled = strchr("13579bdf", flags[1]) != NULL;
	return true;
}

static void
make_id(char *id, size_t length)
{
	for (size_t i = 0; i < length; i += sizeof(uint64))
	{
		uint64 random = pg_prng_uint64_range(&pg_global_prng_state, 1, PG_UINT64_MAX);

		memcpy(id + i, &random, sizeof(random));
	}
}

/* A client may make a method up, and a name must be one of few. */
static const char *
known_method(const char *method)
{
	static const char *const methods[] = {"GET",   "HEAD",	 "POST",   "PUT",
										  "PATCH", "DELETE", "OPTIONS"};

	for (size_t i = 0; i < lengthof(methods); i++)
	{
		if (strcmp(method, methods[i]) == 0)
			return method;
	}
	return "_OTHER";
}

/* This raises no error, so the HTTP library's callbacks may use it. */
void
exporter_add(const Served *request)
{
	QueuedSpan span = {.status = request->status,
					   .began_at = request->received_at,
					   .ended_at = GetCurrentTimestamp()};
	bool is_sampled = true;

	span.has_parent =
		request->traceparent && read_traceparent(request->traceparent, &span, &is_sampled);
	if (!is_sampled || queued == QUEUE_SPANS)
		return;
	if (!span.has_parent)
		make_id(span.trace_id, sizeof(span.trace_id));
	make_id(span.span_id, sizeof(span.span_id));
	strlcpy(span.method, known_method(request->method), sizeof(span.method));
	strlcpy(span.route, request->route ? request->route : "", sizeof(span.route));
	strlcpy(span.request_id, request->request_id ? request->request_id : "",
			sizeof(span.request_id));

	if (queue == NULL)
		queue = malloc(QUEUE_SPANS * sizeof(QueuedSpan));
	if (queue == NULL)
		return;
	if (queued == 0 && batch == NULL)
		due = loop_now() + BATCH_DELAY_MS;
	queue[queued++] = span;
}

static ProtobufCBinaryData
bytes_of_text(const char *text)
{
	return bytes_of_span((Span){text, strlen(text)});
}

/* An integer, unless "text" is given. */
static Otlp__Attribute *
attribute(const char *key, const char *text, int64 integer)
{
	Otlp__Attribute *made = palloc(sizeof(Otlp__Attribute));

	otlp__attribute__init(made);
	made->key = bytes_of_text(key);
	made->value = palloc(sizeof(Otlp__Scalar));
	otlp__scalar__init(made->value);
	made->value->value_case =
		text ? OTLP__SCALAR__VALUE_STRING_VALUE : OTLP__SCALAR__VALUE_INT_VALUE;
	if (text != NULL)
		made->value->string_value = bytes_of_text(text);
	else
		made->value->int_value = integer;
	return made;
}

static ProtobufCBinaryData
pack_span(const QueuedSpan *served)
{
	Otlp__Attribute *attributes[4] = {attribute("http.request.method", served->method, 0),
									  attribute("http.response.status_code", NULL, served->status)};
	Otlp__SpanStatus status = OTLP__SPAN_STATUS__INIT;
	Otlp__Span span = OTLP__SPAN__INIT;
	uint8 *packed;

	span.trace_id = bytes_of_span((Span){served->trace_id, sizeof(served->trace_id)});
	span.span_id = bytes_of_span((Span){served->span_id, sizeof(served->span_id)});
	span.parent_span_id = bytes_of_span(
		(Span){served->parent_id, served->has_parent ? sizeof(served->parent_id) : 0});
	span.name = bytes_of_text(served->route[0] ? psprintf("%s %s", served->method, served->route)
											   : served->method);
	span.kind = SPAN_KIND_SERVER;
	span.start_time_unix_nano = (served->began_at - UNIX_EPOCH) * 1000;
	span.end_time_unix_nano = (served->ended_at - UNIX_EPOCH) * 1000;
	status.code = served->status >= 500 ? STATUS_CODE_ERROR : 0;
	span.status = &status;

	span.attributes = attributes;
	span.n_attributes = 2;
	if (served->route[0] != '\0')
		attributes[span.n_attributes++] = attribute("http.route", served->route, 0);
	if (served->request_id[0] != '\0')
		attributes[span.n_attributes++] = attribute("request.id", served->request_id, 0);

	packed = palloc(otlp__span__get_packed_size(&span));
	return (ProtobufCBinaryData){otlp__span__pack(&span, packed), packed};
}

static void
make_batch(void)
{
	Otlp__Attribute *service[] = {attribute("service.name", "crabtel", 0),
								  attribute("service.version", CRABTEL_VERSION, 0)};
	Otlp__Resource resource = OTLP__RESOURCE__INIT;
	Otlp__ScopeSpans scope = OTLP__SCOPE_SPANS__INIT;
	Otlp__ResourceSpans group = OTLP__RESOURCE_SPANS__INIT;
	Otlp__Request request = OTLP__REQUEST__INIT;

	scope.n_spans = Min(queued, BATCH_SPANS);
	scope.spans = palloc(scope.n_spans * sizeof(ProtobufCBinaryData));
	for (size_t i = 0; i < scope.n_spans; i++)
		scope.spans[i] = pack_span(&queue[i]);
	queued -= (int) scope.n_spans;
	memmove(queue, queue + scope.n_spans, queued * sizeof(QueuedSpan));

	resource.attributes = service;
	resource.n_attributes = lengthof(service);
	group.resource = &resource;
	group.scope_spans = (Otlp__ScopeSpans *[]){&scope};
	group.n_scope_spans = 1;
	request.resource_spans = (Otlp__ResourceSpans *[]){&group};
	request.n_resource_spans = 1;

	batch = MemoryContextAlloc(TopMemoryContext, otlp__request__get_packed_size(&request));
	batch_length = otlp__request__pack(&request, (uint8 *) batch);
}

static void
drop_batch(void)
{
	http_end(&call);
	if (batch != NULL)
		pfree(batch);
	batch = NULL;
	failures = 0;
}

/* OTLP says which answers are worth another try. */
static void
on_answer(void *unused)
{
	bool may_retry = call.fault.code != FAULT_NONE && (call.status == 0 || call.status == 429 ||
													   (call.status >= 502 && call.status <= 504));
	Millis pause = Min((Millis) BATCH_DELAY_MS << Min(failures, 10), MAX_PAUSE_MS);

	latest_fault.code = FAULT_NONE;
	if (call.fault.code != FAULT_NONE)
		fault_set(&latest_fault, call.fault.code, "could not export spans: %s", call.fault.message);
	due = loop_now() + (may_retry ? Max(pause, call.retry_after) : BATCH_DELAY_MS);
	worker_tick_by(due);
	failures++;
	http_end(&call);
	if (!may_retry)
		drop_batch();
}

static char *
export_url(void)
{
	char *url = pstrdup(settings.otlp_endpoint);
	size_t length = strlen(url);

	while (length > 0 && url[length - 1] == '/')
		url[--length] = '\0';
	if (length >= strlen(OTLP_PATH) && strcmp(url + length - strlen(OTLP_PATH), OTLP_PATH) == 0)
		return url;
	return psprintf("%s" OTLP_PATH, url);
}

static void
send_batch(void)
{
	if (batch == NULL)
		make_batch();
	call.done = on_answer;
	if (!http_start(&call,
					&(HttpRequest){
						.url = export_url(),
						.timeout = EXPORT_TIMEOUT_MS,
						.max_bytes = MAX_ANSWER_BYTES,
						.token_path = settings.otlp_token_path[0] ? settings.otlp_token_path : NULL,
						.ca_path = settings.otlp_ca_path[0] ? settings.otlp_ca_path : NULL,
						.headers = list_make1("Content-Type: " PROTOBUF_TYPE),
						.body = batch,
						.body_length = batch_length}))
		on_answer(NULL);
}

/* What waits goes to the new collector, which the old one's pause or hang must not hold up. */
static void
change_endpoint(void)
{
	char *former = endpoint;

	endpoint = MemoryContextStrdup(TopMemoryContext, settings.otlp_endpoint);
	if (former != NULL)
		pfree(former);
	http_end(&call);
	failures = 0;
	due = loop_now();
	latest_fault.code = FAULT_NONE;

	if (endpoint[0] == '\0')
	{
		drop_batch();
		free(queue);
		queue = NULL;
		queued = 0;
	}
}

/* Returns why the latest export failed, if it did. */
const Fault *
exporter_tick(void)
{
	if (endpoint == NULL || strcmp(endpoint, settings.otlp_endpoint) != 0)
		change_endpoint();
	if (http_is_under_way(&call) || (batch == NULL && queued == 0))
		return &latest_fault;

	if (loop_now() >= due || (batch == NULL && queued >= BATCH_SPANS))
		send_batch();
	else
		worker_tick_by(due);
	return &latest_fault;
}
