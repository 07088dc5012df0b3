/*
 * span_exporter.h
 *	  Sends a span for each of the portal's requests to crabtel.otlp_endpoint.
 */
#ifndef CRABTEL_SPAN_EXPORTER_H
#define CRABTEL_SPAN_EXPORTER_H

#include "datatype/timestamp.h"

#include "base/fault.h"

/* The texts other than "method" may be NULL. */
typedef struct Served
{
	const char *traceparent;
	const char *method;
	const char *route;
	const char *request_id;
	int status;
	TimestampTz received_at;
} Served;

extern void exporter_add(const Served *request);
extern const Fault *exporter_tick(void);

#endif
