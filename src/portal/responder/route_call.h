/*
 * route_call.h
 *	  A route, and one request's call of it.
 */
#ifndef CRABTEL_ROUTE_CALL_H
#define CRABTEL_ROUTE_CALL_H

#include "base/jsonb_build.h"

typedef enum Format
{
	FORMAT_HTML,
	FORMAT_JSON,
	FORMAT_METRICS,
	FORMAT_CSV,
	FORMAT_TEXT,
	FORMAT_EVENTS, /* jsonb: {"text", "watch"} */
	FORMAT_OTLP,   /* jsonb, which may be sent as protobuf */
} Format;

/* What a token needs for a route.  A route that declares none answers nobody. */
typedef enum Scope
{
	SCOPE_NONE,
	SCOPE_READ,
	SCOPE_RUNS,
	SCOPE_LEASES,
	SCOPE_TRACES,
	SCOPE_METRICS,
	SCOPE_INGEST, /* of the kind that the path names */
	SCOPE_COUNT,
} Scope;

typedef struct Route
{
	const char *method;
	const char *pattern;  /* with at most one {name} */
	const char *function; /* in crabtel_private: takes a request, and for a POST its body */
	Format format;
	Scope scope;
	const char *parameters; /* as parameters.c reads them, or NULL */
	bool only_warns;		/* of unknown parameters, since it has nothing to choose from */
	const char *flag;		/* a parameter that must be 1 or true, or NULL */
	const char *file_namer; /* for a download, a function that names it; it runs as the owner */
	int status;				/* 0 for 200 */
	bool takes_bytes;		/* as opposed to a JSON object */
} Route;

/* The fields of type crabtel_private.request, and what they led to. */
typedef struct RouteCall
{
	const char *path; /* as it was sent */
	const char *id;
	const char *workspace;
	Jsonb *query;
	const char *last_event_id;
	const char *warning; /* of an unknown parameter */

	const char *query_text;
	const Route *route;			 /* NULL if there is none */
	const char *allowed_methods; /* then, those that the path has a route for */
} RouteCall;

/* NULL if the query lacks it. */
static inline const char *
route_parameter(const RouteCall *call, const char *name)
{
	const JsonbValue *value = jsonb_find(&call->query->root, name);

	return value ? pnstrdup(value->val.string.val, value->val.string.len) : NULL;
}

#endif
