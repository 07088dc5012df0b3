/*
 * curl_loop.c
 *	  Runs libcurl transfers on the event loop.
 *
 * libcurl looks names up in threads.  They run nothing of the server's, as
 * long as no signal is delivered to them.
 */
#include "postgres.h"

#include <signal.h>

#include "base/event_loop.h"
#include "transport/curl_loop.h"

static CURLM *multi;
static Timer curl_timer;

/* Let libcurl work, then tell the owners of finished transfers. */
static void
run_curl(curl_socket_t fd, int readiness)
{
	sigset_t all;
	sigset_t saved;
	int count;
	CURLMsg *message;

	/* A new thread inherits this mask. */
	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, &saved);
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

void
transfer_start(Transfer *transfer)
{
	CURLMcode result = curl_multi_add_handle(multi, transfer->handle);

	if (result != CURLM_OK)
		elog(ERROR, "could not start a transfer: %s", curl_multi_strerror(result));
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
