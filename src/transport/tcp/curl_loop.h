/*
 * curl_loop.h
 *	  Runs libcurl transfers on the event loop.
 */
#ifndef CRABTEL_CURL_LOOP_H
#define CRABTEL_CURL_LOOP_H

#include <curl/curl.h>

#include "base/fault.h"
#include "transport/tcp/networks.h"

/* Embed it in its owner.  "done" is called from the loop, outside libcurl's frames. */
typedef struct Transfer
{
	CURL *handle;
	void (*done)(void *arg, CURLcode result);
	void *arg;

	const Networks *networks;
	bool has_been_let_through;
	bool has_been_held_back;
} Transfer;

extern void transfer_create(Transfer *transfer, const char *url);
extern void transfer_confine(Transfer *transfer, const Networks *networks);
extern bool transfer_has_spare_descriptors(Fault *fault);
extern void transfer_start(Transfer *transfer);
extern CURLcode transfer_run(Transfer *transfer);
extern void transfer_explain_dial(const Transfer *transfer, CURLcode result, const char *host,
								  const char *endpoint, Fault *fault);
extern void transfer_end(Transfer *transfer);

#endif
