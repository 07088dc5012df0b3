/*
 * curl_loop.c
 *	  Runs libcurl transfers on the event loop.
 *
 * libcurl looks names up in threads.  They run nothing of the server's, as
 * long as no signal is delivered to them.
 */
#include "postgres.h"

#include <signal.h>

#include "miscadmin.h"

#include "base/event_loop.h"
#include "transport/tcp/curl_loop.h"

/* Left alone, libcurl keeps four for each transfer under way, which between two polls is none. */
#define MAX_KEPT_CONNECTIONS 4096L

#define INTERRUPT_CHECK_MS 50

static CURLM *multi;
static Timer curl_timer;

/* A new thread inherits this mask.  Returns the one before. */
static sigset_t
block_signals(void)
{
	sigset_t all;
	sigset_t saved;

	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, &saved);
	return saved;
}

/* Let libcurl work, then tell the owners of finished transfers. */
static void
run_curl(curl_socket_t fd, int readiness)
{
	sigset_t saved = block_signals();
	int count;
	CURLMsg *message;

	curl_multi_socket_action(multi, fd, readiness, &count);
	sigprocmask(SIG_SETMASK, &saved, NULL);

	while ((message = curl_multi_info_read(multi, &count)) != NULL)
	{
		Transfer *transfer;

		curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, (char **) &transfer);
		transfer->done(transfer->arg, message->data.result);
	}
}

static void
on_socket_ready(void *unused, int fd, uint32 events)
{
	run_curl(fd, ((events & (EPOLLIN | EPOLLHUP)) ? CURL_CSELECT_IN : 0) |
					 ((events & EPOLLOUT) ? CURL_CSELECT_OUT : 0) |
					 ((events & EPOLLERR) ? CURL_CSELECT_ERR : 0));
}

static void
on_timer(void *unused)
{
	run_curl(CURL_SOCKET_TIMEOUT, 0);
}

/* A failed watch is left to its owner's deadline: an error here would abort every transfer. */
static int
curl_wants_socket(CURL *handle, curl_socket_t fd, int what, void *unused, void *socket_data)
{
	if (what == CURL_POLL_REMOVE)
		loop_unwatch(fd);
	else
		loop_watch(fd,
				   ((what & CURL_POLL_IN) ? EPOLLIN : 0) | ((what & CURL_POLL_OUT) ? EPOLLOUT : 0),
				   on_socket_ready, NULL);
	return 0;
}

static int
curl_wants_timer(CURLM *handle, long timeout_ms, void *unused)
{
	if (timeout_ms < 0)
		timer_cancel(&curl_timer);
	else
		timer_set(&curl_timer, loop_now() + timeout_ms);
	return 0;
}

static void
start_curl(void)
{
	if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK || (multi = curl_multi_init()) == NULL)
		elog(ERROR, "could not initialize libcurl");
	curl_timer.fire = on_timer;
	curl_multi_setopt(multi, CURLMOPT_SOCKETFUNCTION, curl_wants_socket);
	curl_multi_setopt(multi, CURLMOPT_TIMERFUNCTION, curl_wants_timer);
	curl_multi_setopt(multi, CURLMOPT_MAXCONNECTS, MAX_KEPT_CONNECTIONS);
}

/* Make the handle, for the caller to set its own options on. */
void
transfer_create(Transfer *transfer, const char *url)
{
	if (multi == NULL)
		start_curl();

	transfer->handle = curl_easy_init();
	if (transfer->handle == NULL)
		elog(ERROR, "could not create a libcurl handle");

	curl_easy_setopt(transfer->handle, CURLOPT_URL, url);
	curl_easy_setopt(transfer->handle, CURLOPT_PRIVATE, transfer);
	curl_easy_setopt(transfer->handle, CURLOPT_NOSIGNAL, 1L);
	curl_easy_setopt(transfer->handle, CURLOPT_TCP_KEEPALIVE, 1L);

	/* Ignore any proxy in the server's environment. */
	curl_easy_setopt(transfer->handle, CURLOPT_PROXY, "");

	/* Otherwise transfer_end() waits for a name lookup that is still running. */
	curl_easy_setopt(transfer->handle, CURLOPT_QUICK_EXIT, 1L);
}

static curl_socket_t
open_if_allowed(void *arg, curlsocktype purpose, struct curl_sockaddr *address)
{
	Transfer *transfer = arg;

	if (!networks_hold(transfer->networks, &address->addr))
	{
		transfer->has_been_held_back = true;
		return CURL_SOCKET_BAD;
	}
	transfer->has_been_let_through = true;
	return socket(address->family, address->socktype | SOCK_CLOEXEC, address->protocol);
}

/* Let it connect only within "networks", which must last as long as it does. */
void
transfer_confine(Transfer *transfer, const Networks *networks)
{
	transfer->networks = networks;
	curl_easy_setopt(transfer->handle, CURLOPT_FRESH_CONNECT, 1L);
	curl_easy_setopt(transfer->handle, CURLOPT_OPENSOCKETFUNCTION, open_if_allowed);
	curl_easy_setopt(transfer->handle, CURLOPT_OPENSOCKETDATA, transfer);
}

bool
transfer_has_spare_descriptors(Fault *fault)
{
	return loop_has_spare_descriptors() ||
		   fault_set(fault, FAULT_RESOURCES,
					 "too many connections; raise the server's hard limit on open files");
}

void
transfer_start(Transfer *transfer)
{
	CURLMcode result = curl_multi_add_handle(multi, transfer->handle);

	if (result != CURLM_OK)
		elog(ERROR, "could not start a transfer: %s", curl_multi_strerror(result));
}

static CURLcode
run_to_end(CURLM *own)
{
	const CURLMsg *message;
	int count;

	for (;;)
	{
		sigset_t saved = block_signals();
		CURLMcode result = curl_multi_perform(own, &count);

		sigprocmask(SIG_SETMASK, &saved, NULL);
		if (result != CURLM_OK)
			return CURLE_FAILED_INIT;
		if ((message = curl_multi_info_read(own, &count)) != NULL)
			return message->data.result;

		curl_multi_poll(own, NULL, 0, INTERRUPT_CHECK_MS, NULL);
		CHECK_FOR_INTERRUPTS();
	}
}

/* In place of transfer_start(), for a backend, which has no event loop.  It can be cancelled. */
CURLcode
transfer_run(Transfer *transfer)
{
	CURLM *own = curl_multi_init();
	volatile CURLcode result = CURLE_FAILED_INIT;

	PG_TRY();
	{
		if (curl_multi_add_handle(own, transfer->handle) == CURLM_OK)
			result = run_to_end(own);
	}
	PG_FINALLY();
	{
		curl_multi_remove_handle(own, transfer->handle);
		curl_multi_cleanup(own);
	}
	PG_END_TRY();
	return result;
}

/* Say why no connection came about. */
void
transfer_explain_dial(const Transfer *transfer, CURLcode result, const char *host,
					  const char *endpoint, Fault *fault)
{
	long os_error = 0;

	curl_easy_getinfo(transfer->handle, CURLINFO_OS_ERRNO, &os_error);
	if (transfer->has_been_held_back && !transfer->has_been_let_through)
		fault_set(fault, FAULT_NOT_ALLOWED,
				  "%s was not contacted: its address is outside the allowed networks", endpoint);
	else if (result == CURLE_COULDNT_RESOLVE_HOST || result == CURLE_URL_MALFORMAT)
		fault_set(fault, FAULT_NAME_LOOKUP,
				  "name lookup failed: could not resolve \"%s\" on the database host", host);
	else if (os_error == ECONNREFUSED)
		fault_set(fault, FAULT_REFUSED, "connection refused by %s; nothing listens on that port",
				  endpoint);
	else
		fault_set(fault, FAULT_UNREACHABLE, "could not connect to %s: %s", endpoint,
				  os_error != 0 ? strerror((int) os_error) : curl_easy_strerror(result));
}

/* Drop the transfer, finished or not. */
void
transfer_end(Transfer *transfer)
{
	if (transfer->handle == NULL)
		return;
	curl_multi_remove_handle(multi, transfer->handle);
	curl_easy_cleanup(transfer->handle);
	transfer->handle = NULL;
}
