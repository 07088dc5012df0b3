/*
 * audit_log.h
 *	  The audit log's columns, and its sanitizer.
 */
#ifndef CRABTEL_AUDIT_LOG_H
#define CRABTEL_AUDIT_LOG_H

#include "store/log.h"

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

extern const Log audit_log;

#endif
