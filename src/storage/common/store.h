/*
 * store.h
 *	  The descriptor of a store: a public relation of rows in time, which only grows and expires.
 */
#ifndef CRABTEL_STORE_H
#define CRABTEL_STORE_H

#include "formats/json/json_fields.h"

typedef struct Store
{
	/* Of its relation in schema crabtel, its retention, its kind and its table in the warehouse. */
	const char *name;

	/* In order.  They are also the keys of its records.  NULL if users cannot insert rows. */
	const JsonField *columns;

	const struct Log *log;		   /* how rows are written, if it is an append-only log */
	const char *default_retention; /* an interval */
	bool is_kind;				   /* ingest takes records that are keyed by its columns */
	bool is_shipped;			   /* sql/ then has a relation crabtel_private.shipped_NAME */
	bool has_rollups;			   /* reports keep its figures after its rows have expired */
} Store;

extern const Store audit_log;
extern const Store boot_events;
extern const Store http_requests;
extern const Store metric_samples;
extern const Store sandbox_events;
extern const Store sandbox_metrics;
extern const Store spans;

/* Ends with NULL. */
extern const Store *const stores[];

extern const Store *store_named(const char *name);

#endif
