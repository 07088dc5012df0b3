/*
 * logs.h
 *	  The logs that there are.
 */
#ifndef CRABTEL_LOGS_H
#define CRABTEL_LOGS_H

#include "storage/logs/log.h"

typedef enum AuditColumn
{
	AUDIT_ACTION = LOG_WORKSPACE + 1,
	AUDIT_SANDBOX_ID,
	AUDIT_DETAIL,
	AUDIT_EXIT_CODE,
	AUDIT_BYTES,
	AUDIT_OK,
	AUDIT_ACTOR_ID,
	AUDIT_IP,
	AUDIT_REQUEST_ID,
	AUDIT_ACTOR_TYPE,
	AUDIT_TARGET_TYPE,
	AUDIT_TARGET_ID,
	AUDIT_USER_AGENT,
	AUDIT_METADATA,
} AuditColumn;

typedef enum RequestColumn
{
	REQUEST_ID = LOG_WORKSPACE + 1,
	REQUEST_METHOD,
	REQUEST_ROUTE,
	REQUEST_STATUS,
	REQUEST_DURATION,
	REQUEST_ACTOR_ID,
	REQUEST_IP,
	REQUEST_USER_AGENT,
} RequestColumn;

typedef enum SpanColumn
{
	SPAN_TRACE_ID = LOG_WORKSPACE + 1,
	SPAN_ID,
	SPAN_PARENT_ID,
	SPAN_NAME,
	SPAN_DURATION,
	SPAN_SERVICE,
	SPAN_KIND,
	SPAN_STATUS,
	SPAN_SANDBOX_ID,
	SPAN_ATTRIBUTES,
} SpanColumn;

extern const Log audit_log;
extern const Log boot_events;
extern const Log http_requests;
extern const Log sandbox_events;
extern const Log spans_log;

#endif
