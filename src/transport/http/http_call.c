/*
 * http_call.c
 *	  One HTTP request that we make, and its answer.
 *
 * Only HTTP and HTTPS are spoken, certificates are always verified, and no redirect
 * is followed, so a token goes to the URL that an admin gave and nowhere else.  No
 * fault quotes an answer or a query.
 */
#include "postgres.h"

#include <unistd.h>

#include "base/allowed_file.h"
#include "formats/text/base64.h"
#include "transport/http/http_call.h"

#define MAX_TOKEN_BYTES 8192
#define FIRST_CAPACITY 65536
#define MAX_RETRY_AFTER_SECONDS 3600

static size_t
take_answer(char *data, size_t one, size_t length, void *arg)
{
	HttpCall *call = arg;

	if (call->length + length > call->max_bytes)
		return fault_set(&call->fault, FAULT_TOO_LARGE,
						 "the answer from %s is larger than the limit of %zu bytes", call->where,
						 call->max_bytes);
	if (call->admit != NULL && !call->admit(call->arg, call->length + length, &call->fault))
		return 0;

	if (call->length + length >= call->capacity)
	{
		size_t capacity = Max(2 * (call->length + length), FIRST_CAPACITY);
		char *grown = realloc(call->answer, capacity);

		if (grown == NULL)
			return fault_set(&call->fault, FAULT_RESOURCES, "out of memory");
		call->answer = grown;
		call->capacity = capacity;
	}
	memcpy(call->answer + call->length, data, length);
	call->length += length;
	call->answer[call->length] = '\0';
	return length;
}

static void
explain_status(HttpCall *call)
{
	Fault *fault = &call->fault;

	if (call->status == 401 || call->status == 403)
		fault_set(fault, FAULT_DENIED, "%s answered HTTP %ld; check the credentials", call->where,
				  call->status);
	else if (call->status / 100 == 3)
		fault_set(fault, FAULT_HTTP_STATUS,
				  "%s answered HTTP %ld, a redirect, which is not followed; give the final URL",
				  call->where, call->status);
	else if (call->status / 100 != 2)
		fault_set(fault, FAULT_HTTP_STATUS, "%s answered HTTP %ld", call->where, call->status);
}

static void
explain_failure(HttpCall *call, CURLcode result)
{
	const char *cause = call->curl_error[0] ? call->curl_error : curl_easy_strerror(result);
	Fault *fault = &call->fault;

	if (call->relay != NULL && fault->code == FAULT_NONE)
		relay_explain(call->relay, fault);

	switch (result)
	{
		case CURLE_COULDNT_RESOLVE_HOST:
		case CURLE_COULDNT_CONNECT:
			transfer_explain_dial(&call->transfer, result, call->where, call->where, fault);
			break;
		case CURLE_OPERATION_TIMEDOUT:
			fault_set(fault, FAULT_TIMEOUT, "timeout: no whole answer from %s within %lld ms",
					  call->where, (long long) call->timeout);
			break;
		case CURLE_PEER_FAILED_VERIFICATION:
		case CURLE_SSL_CONNECT_ERROR:
		case CURLE_SSL_CACERT_BADFILE:
			fault_set(fault, FAULT_TLS, "TLS with %s failed: %s", call->where, cause);
			break;
		case CURLE_PARTIAL_FILE:
		case CURLE_GOT_NOTHING:
		case CURLE_SEND_ERROR:
		case CURLE_RECV_ERROR:
			fault_set(fault, FAULT_CLOSED, "the answer from %s was cut off: %s", call->where,
					  cause);
			break;
		default:
			fault_set(fault, FAULT_PROTOCOL, "could not ask %s: %s", call->where, cause);
			break;
	}
}

static void
read_result(HttpCall *call, CURLcode result)
{
	CURL *handle = call->transfer.handle;
	const char *content_type = NULL;
	curl_off_t seconds = 0;

	curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &call->status);
	curl_easy_getinfo(handle, CURLINFO_RETRY_AFTER, &seconds);
	curl_easy_getinfo(handle, CURLINFO_CONTENT_TYPE, &content_type);
	call->retry_after = Max(Min(seconds, MAX_RETRY_AFTER_SECONDS), 0) * 1000;
	call->content_type = content_type ? content_type : "";

	if (call->status >= 300 || result == CURLE_OK)
		explain_status(call);
	if (result != CURLE_OK)
		explain_failure(call, result);
}

static void
on_transfer_done(void *arg, CURLcode result)
{
	HttpCall *call = arg;

	read_result(call, result);
	call->is_done = true;
	call->done(call->arg);
}

static bool
add_header(HttpCall *call, const char *header)
{
	struct curl_slist *longer = curl_slist_append(call->headers, header);

	if (longer == NULL)
		return fault_set(&call->fault, FAULT_RESOURCES, "out of memory");
	call->headers = longer;
	return true;
}

/* The file is read each time, since tokens are rotated. */
static bool
add_token(HttpCall *call, const char *path)
{
	StringInfoData file;
	const char *token;
	size_t length = 0;

	if (!secret_file_read(path, "token file", MAX_TOKEN_BYTES, &file, &call->fault))
		return false;

	token = file.data + strspn(file.data, " \t\r\n");
	while (token[length] > ' ' && token[length] <= '~')
		length++;
	if (length == 0 || token + length + strspn(token + length, " \t\r\n") != file.data + file.len)
		return fault_set(&call->fault, FAULT_FILE,
						 "token file \"%s\" must hold one token in ASCII, and nothing else", path);
	return add_header(call, psprintf("Authorization: Bearer %.*s", (int) length, token));
}

/* A password may hold anything but a line break. */
static bool
add_login(HttpCall *call, const char *path)
{
	StringInfoData file;
	int length;

	if (!secret_file_read(path, "credentials file", MAX_TOKEN_BYTES, &file, &call->fault))
		return false;

	length = (int) strcspn(file.data, "\r\n");
	if (memchr(file.data, ':', length) == NULL ||
		length + (int) strspn(file.data + length, " \t\r\n") != file.len)
		return fault_set(&call->fault, FAULT_FILE,
						 "credentials file \"%s\" must hold one line, user:password", path);
	return add_header(call, psprintf("Authorization: Basic %s", base64_of(file.data, length)));
}

static bool
check_ca_file(HttpCall *call, const char *path)
{
	int fd = allowed_file_open(path, SECRET_DIRS, "CA file", &call->fault);

	return fd >= 0 && close(fd) == 0;
}

static void
set_options(HttpCall *call, const HttpRequest *request)
{
	CURL *handle = call->transfer.handle;

	curl_easy_setopt(handle, CURLOPT_PROTOCOLS_STR, "http,https");
	curl_easy_setopt(handle, CURLOPT_HTTP_VERSION, (long) CURL_HTTP_VERSION_1_1);
	curl_easy_setopt(handle, CURLOPT_USERAGENT, "crabtel/" CRABTEL_VERSION);
	curl_easy_setopt(handle, CURLOPT_ACCEPT_ENCODING, "gzip");
	curl_easy_setopt(handle, CURLOPT_HTTPHEADER, call->headers);
	curl_easy_setopt(handle, CURLOPT_TIMEOUT_MS, (long) request->timeout);
	curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, call->curl_error);
	curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, take_answer);
	curl_easy_setopt(handle, CURLOPT_WRITEDATA, call);

	if (request->body != NULL)
	{
		curl_easy_setopt(handle, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t) request->body_length);
		curl_easy_setopt(handle, CURLOPT_POSTFIELDS, request->body);
	}
	if (request->ca_path != NULL)
	{
		curl_easy_setopt(handle, CURLOPT_CAINFO, request->ca_path);
		curl_easy_setopt(handle, CURLOPT_CAPATH, NULL);
	}
	if (request->networks != NULL)
		transfer_confine(&call->transfer, request->networks);
	if (request->relay != NULL)
		relay_carry(request->relay, &call->transfer);
}

static bool
prepare(HttpCall *call, const HttpRequest *request)
{
	ListCell *cell;

	*call = (HttpCall){.done = call->done,
					   .arg = call->arg,
					   .content_type = "",
					   .transfer = {.done = on_transfer_done, .arg = call},
					   .relay = request->relay,
					   .timeout = request->timeout,
					   .max_bytes = request->max_bytes,
					   .admit = request->admit};
	snprintf(call->where, sizeof(call->where), "%.*s", (int) strcspn(request->url, "?#"),
			 request->url);

	if (request->ca_path != NULL && !check_ca_file(call, request->ca_path))
		return false;
	if (request->token_path != NULL && !add_token(call, request->token_path))
		return false;
	if (request->login_path != NULL && !add_login(call, request->login_path))
		return false;
	foreach(cell, request->headers)
		add_header(call, lfirst(cell));

	/* Otherwise a large POST first waits to be asked for its body. */
	add_header(call, "Expect:");
	if (call->fault.code != FAULT_NONE)
		return false;

	transfer_create(&call->transfer, request->url);
	set_options(call, request);
	if (request->is_sent_once)
	{
		curl_easy_setopt(call->transfer.handle, CURLOPT_FRESH_CONNECT, 1L);
		curl_easy_setopt(call->transfer.handle, CURLOPT_FORBID_REUSE, 1L);
	}
	return true;
}

/* For workers.  If this returns false the fault is set, and "done" will not be called. */
bool
http_start(HttpCall *call, const HttpRequest *request)
{
	if (!prepare(call, request) || !transfer_has_spare_descriptors(&call->fault))
	{
		http_end(call);
		return false;
	}
	transfer_start(&call->transfer);
	return true;
}

/* Drop the request, finished or not, and its answer.  The fault and the status stay. */
void
http_end(HttpCall *call)
{
	transfer_end(&call->transfer);
	curl_slist_free_all(call->headers);
	free(call->answer);
	call->headers = NULL;
	call->answer = NULL;
	call->length = 0;
	call->content_type = "";
}

/* For backends: wait for the answer, or for a cancel.  It is returned even with a fault. */
char *
http_fetch(const HttpRequest *request, size_t *length, Fault *fault)
{
	HttpCall *call = palloc0(sizeof(HttpCall));
	char *volatile answer = NULL;

	PG_TRY();
	{
		if (prepare(call, request))
			read_result(call, transfer_run(&call->transfer));
		*fault = call->fault;
		*length = call->length;
		answer = palloc0(call->length + 1);
		if (call->length > 0)
			memcpy(answer, call->answer, call->length);
	}
	PG_FINALLY();
	{
		http_end(call);
	}
	PG_END_TRY();
	return answer;
}
