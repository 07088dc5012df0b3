/*
 * request_log.h
 *	  Writes a responder's requests to http_requests.
 */
#ifndef CRABTEL_REQUEST_LOG_H
#define CRABTEL_REQUEST_LOG_H

#include "portal/responder/request.h"

#define REQUEST_LOG_DELAY_MS 250

extern void request_log_add(const Request *request);
extern bool request_log_is_empty(void);
extern void request_log_flush(bool is_last);

#endif
