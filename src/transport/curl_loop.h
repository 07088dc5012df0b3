/*
 * curl_loop.h
 *	  Runs libcurl transfers on the event loop.
 */
#ifndef CRABTEL_CURL_LOOP_H
#define CRABTEL_CURL_LOOP_H

#include <curl/curl.h>

/* Embed it in its owner.  "done" is called from the loop, outside libcurl's frames. */
typedef struct Transfer
{
	CURL *handle;
	void (*done)(void *arg, CURLcode result);
	void *arg;
} Transfer;

extern void transfer_create(Transfer *transfer, const char *url);
extern void transfer_start(Transfer *transfer);
extern void transfer_end(Transfer *transfer);

#endif
