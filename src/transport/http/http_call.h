/*
 * http_call.h
 *	  One HTTP request that we make, and its answer.
 */
#ifndef CRABTEL_HTTP_CALL_H
#define CRABTEL_HTTP_CALL_H

#include "nodes/pg_list.h"

#include "base/event_loop.h"
#include "transport/http/relay.h"

/* May the answer grow to this length?  It is called by libcurl, and must raise no error. */
typedef bool (*HttpAdmit)(void *arg, size_t length, Fault *fault);

/* Only "body", "networks" and "relay" must outlast http_start(). */
typedef struct HttpRequest
{
	const char *url;
	Millis timeout;
	size_t max_bytes; /* of the answer, once inflated */

	/* Optional */
	const char *token_path; /* this and the next two are under crabtel.secret_dirs */
	const char *login_path; /* of user:password */
	const char *ca_path;
	List *headers;	  /* of "Name: value" */
	const char *body; /* makes it a POST */
	size_t body_length;
	bool is_sent_once; /* libcurl repeats a request if a kept connection ends unanswered */
	const Networks *networks;
	Relay *relay;
	HttpAdmit admit; /* gets the "arg" of the call */
} HttpRequest;

/* Embed it in its owner, which sets "done" and "arg", and ends it before going away. */
typedef struct HttpCall
{
	Callback done;
	void *arg;

	/* The result.  A status other than 2xx is a fault too. */
	Fault fault;
	long status;
	Millis retry_after;
	const char *content_type; /* never NULL */
	char *answer;			  /* NULL if it is empty */
	size_t length;

	Transfer transfer;
	bool is_done;
	struct curl_slist *headers;
	Relay *relay;
	Millis timeout;
	size_t max_bytes;
	HttpAdmit admit;
	size_t capacity;
	char where[200]; /* the URL, less its query */
	char curl_error[CURL_ERROR_SIZE];
} HttpCall;

extern bool http_start(HttpCall *call, const HttpRequest *request);
extern void http_end(HttpCall *call);
extern char *http_fetch(const HttpRequest *request, size_t *length, Fault *fault);

static inline bool
http_is_under_way(const HttpCall *call)
{
	return call->transfer.handle != NULL && !call->is_done;
}

#endif
