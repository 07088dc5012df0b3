/*
 * routes.c
 *	  Which SQL function answers which path.
 *
 * The function runs as the current user, whether that is a token's role or the
 * caller of portal().  Nothing here decides who may see what.
 */
#include "postgres.h"

#include "catalog/namespace.h"
#include "catalog/pg_proc.h"
#include "funcapi.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/catcache.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "base/fault.h"
#include "formats/text/url.h"
#include "pg/access.h"
#include "pg/query.h"
#include "portal/responder/parameters.h"
#include "portal/responder/routes.h"

#define RANGE "range from to step"
#define FLEET_RANGE RANGE " scope=node|fleet"
#define SHOW "show=current|ended|deleted"
#define FOLLOW "follow=1|0|true|false"
#define LEASE_STATE "state=provisioning|active|released|expired|failed"
#define RUN_STATE "state=running|succeeded|failed|lost"
#define ALERT_STATE "state=pending|firing|resolved"

/* The first that fits is taken. */
static const Route routes[] = {
	{"GET", "/portal", "fleet_page", FORMAT_HTML, SCOPE_READ, .parameters = "q page " SHOW},
	{"GET", "/portal/leases/{id}", "lease_page", FORMAT_HTML, .scope = SCOPE_READ},
	{"GET", "/portal/runs", "runs_page", FORMAT_HTML, SCOPE_READ, .parameters = "q page"},
	{"GET", "/portal/runs/{id}", "run_page", FORMAT_HTML, .scope = SCOPE_READ},
	{"GET", "/portal/jobs", "jobs_page", FORMAT_HTML, SCOPE_READ, .parameters = "q page"},
	{"GET", "/portal/jobs/{id}", "job_page", FORMAT_HTML, SCOPE_READ, .parameters = "page"},
	{"GET", "/portal/traces", "traces_page", FORMAT_HTML, SCOPE_READ,
	 .parameters = "q name page " RANGE},
	{"GET", "/portal/traces/{id}", "trace_page", FORMAT_HTML, SCOPE_READ, .parameters = "page"},
	{"GET", "/portal/sources", "sources_page", FORMAT_HTML, SCOPE_READ, .parameters = "q page"},
	{"GET", "/portal/nodes", "nodes_page", FORMAT_HTML, SCOPE_READ, .parameters = RANGE},
	{"GET", "/portal/alerts", "alerts_page", FORMAT_HTML, SCOPE_READ,
	 .parameters = "q page " ALERT_STATE},
	{"GET", "/observability", "observability_page", FORMAT_HTML, SCOPE_READ,
	 .parameters = FLEET_RANGE},
	{"GET", "/sandboxes", "sandboxes_page", FORMAT_HTML, SCOPE_READ, .parameters = "q page " SHOW},
	{"GET", "/sandboxes/{id}", "sandbox_page", FORMAT_HTML, SCOPE_READ,
	 .parameters = "page " FLEET_RANGE},
	{"GET", "/audit", "audit_page", FORMAT_HTML, SCOPE_READ,
	 .parameters = "actor action sandbox page " RANGE},
	{"GET", "/usage", "usage_page", FORMAT_HTML, SCOPE_READ,
	 .parameters = "group_by line page " FLEET_RANGE},
	{"GET", "/usage.csv", "usage_csv", FORMAT_CSV, SCOPE_READ,
	 .parameters = "group_by " FLEET_RANGE, .file_namer = "usage_csv_name"},
	{"GET", "/stats", "stats_page", FORMAT_HTML, SCOPE_READ, .parameters = "page " RANGE},

	{"GET", "/v1/leases", "get_leases", FORMAT_JSON, SCOPE_READ,
	 .parameters = "limit owner org provider view=current " LEASE_STATE},
	{"POST", "/v1/leases", "post_lease", FORMAT_JSON, SCOPE_LEASES, .status = 201},
	{"GET", "/v1/leases/{id}", "get_lease", FORMAT_JSON, SCOPE_READ,
	 .parameters = "providerMetadata", .only_warns = true},
	{"POST", "/v1/leases/{id}/heartbeat", "post_heartbeat", FORMAT_JSON, .scope = SCOPE_LEASES},
	{"GET", "/v1/runs", "get_runs", FORMAT_JSON, SCOPE_READ,
	 .parameters = "leaseID limit owner org " RUN_STATE},
	{"POST", "/v1/runs", "post_run", FORMAT_JSON, SCOPE_RUNS, .status = 201},
	{"GET", "/v1/runs/{id}", "get_run", FORMAT_JSON, SCOPE_READ, .only_warns = true},
	{"POST", "/v1/runs/{id}/telemetry", "post_run_telemetry", FORMAT_JSON, .scope = SCOPE_RUNS},
	{"POST", "/v1/runs/{id}/events", "post_run_events", FORMAT_JSON, SCOPE_RUNS, .status = 201},
	{"POST", "/v1/runs/{id}/finish", "post_run_finish", FORMAT_JSON, .scope = SCOPE_RUNS},

	{"POST", "/v1/runs/report", "post_run_report", FORMAT_JSON, .scope = SCOPE_RUNS},
	{"GET", "/v1/status.txt", "get_status_text", FORMAT_TEXT, SCOPE_READ, .parameters = "lease"},
	{"GET", "/v1/history.txt", "get_history_text", FORMAT_TEXT, SCOPE_READ,
	 .parameters = "lease limit"},

	{"GET", "/v1/metrics/overview", "get_overview", FORMAT_JSON, SCOPE_READ,
	 .parameters = FLEET_RANGE},
	{"GET", "/v1/metrics/sandbox/{id}", "get_sandbox_series", FORMAT_JSON, SCOPE_READ,
	 .parameters = FLEET_RANGE},
	{"GET", "/v1/sandboxes/{id}/metrics", "get_sandbox_process", FORMAT_JSON, SCOPE_READ,
	 .only_warns = true},
	{"GET", "/v1/sandboxes/{id}/events", "follow_events", FORMAT_EVENTS, SCOPE_READ,
	 .parameters = "tail after=# " FOLLOW, .flag = "follow"},
	{"GET", "/v1/sandboxes/{id}/events", "get_events", FORMAT_JSON, SCOPE_READ,
	 .parameters = "tail " FOLLOW},
	{"GET", "/v1/audit", "get_audit", FORMAT_JSON, SCOPE_READ,
	 .parameters = "since limit actor action sandbox"},

	{"GET", "/v1/metering", "get_metering", FORMAT_JSON, SCOPE_READ, .parameters = "source"},
	{"GET", "/v1/alerts", "get_alerts", FORMAT_JSON, SCOPE_READ,
	 .parameters = "limit " ALERT_STATE},
	{"POST", "/v1/ingest/{kind}", "post_ingest", FORMAT_JSON, SCOPE_INGEST, .parameters = "source",
	 .takes_bytes = true},
	{"POST", "/v1/traces", "post_traces", FORMAT_OTLP, SCOPE_TRACES, .takes_bytes = true},
	{"GET", "/metrics", "get_metrics", FORMAT_METRICS, SCOPE_READ, .only_warns = true},
};

static const char *
named_workspace(const RouteCall *call)
{
	const char *workspace = route_parameter(call, "workspace");

	return workspace ? workspace : route_parameter(call, "workspace_id");
}

/* A slash at the end of the path is overlooked. */
static bool
path_fits(const char *path, const char *pattern, Span *id)
{
	*id = (Span){0};
	while (*pattern != '\0')
	{
		if (*pattern == '{')
		{
			*id = (Span){path, strcspn(path, "/")};
			if (id->length == 0)
				return false;
			path += id->length;
			pattern = strchr(pattern, '}') + 1;
		}
		else if (*path++ != *pattern++)
			return false;
	}
	return path[*path == '/'] == '\0';
}

static bool
has_flag(const RouteCall *call, const char *flag)
{
	const char *value = route_parameter(call, flag);

	return value != NULL && (strcmp(value, "1") == 0 || strcmp(value, "true") == 0);
}

static const char *
with_method(const char *list, const char *method)
{
	const char *added = strcmp(method, "GET") == 0 ? "GET, HEAD" : method;

	if (list == NULL)
		return added;
	return strstr(list, added) != NULL ? list : psprintf("%s, %s", list, added);
}

/* This leaves "workspace" NULL unless the query names one. */
RouteCall
route_find(const char *method, const char *target)
{
	size_t path_length = strcspn(target, "?#");
	const char *query = target + path_length + (target[path_length] == '?');
	RouteCall call = {.path = pnstrdup(target, path_length),
					  .query_text = pnstrdup(query, strcspn(query, "#"))};

	call.query = url_read_query((Span){call.query_text, strlen(call.query_text)});
	call.workspace = named_workspace(&call);
	for (const Route *route = routes; route < routes + lengthof(routes); route++)
	{
		Span id;

		if (!path_fits(call.path, route->pattern, &id) ||
			(route->flag != NULL && !has_flag(&call, route->flag)))
			continue;
		if (strcmp(route->method, strcmp(method, "HEAD") == 0 ? "GET" : method) != 0)
		{
			call.allowed_methods = with_method(call.allowed_methods, route->method);
			continue;
		}

		call.route = route;
		call.id = id.data ? url_decode(id, false) : NULL;
		break;
	}
	return call;
}

/* Where a role's requests go that name no workspace. */
static const char *
home_workspace(Oid role)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.home_workspace($1) AS workspace"};
	MemoryContext memory = CurrentMemoryContext;
	Caller caller = begin_as_owner();
	const char *workspace;
	Row row;

	query_run(&query, {.type = OIDOID, .value = ObjectIdGetDatum(role)});
	row = query_row(0);
	workspace = MemoryContextStrdup(memory, row_text(&row, "workspace"));
	end_as_owner(caller);
	return workspace;
}

/* Users cannot name anything in that schema, so this does not go by search_path. */
static Form_pg_proc
private_function(const char *name)
{
	CatCList *candidates = SearchSysCacheList1(PROCNAMEARGSNSP, CStringGetDatum(name));
	Oid schema = get_namespace_oid("crabtel_private", false);
	HeapTuple found = NULL;

	for (int i = 0; i < candidates->n_members; i++)
	{
		HeapTuple tuple = &candidates->members[i]->tuple;

		if (((Form_pg_proc) GETSTRUCT(tuple))->pronamespace == schema)
			found = heap_copytuple(tuple);
	}
	ReleaseSysCacheList(candidates);
	if (found == NULL)
		elog(ERROR, "function crabtel_private.%s does not exist", name);
	return (Form_pg_proc) GETSTRUCT(found);
}

static Datum
request_datum(const RouteCall *call, Oid type)
{
	Row row = row_of_nulls(lookup_rowtype_tupdesc_copy(type, -1));

	row_put_text(&row, "path", valid_text(call->path));
	row_put_text(&row, "id", call->id);
	row_put_text(&row, "workspace_id", call->workspace);
	row_put(&row, "query", JSONBOID, JsonbPGetDatum(call->query));
	row_put_text(&row, "named_workspace", named_workspace(call));
	row_put_text(&row, "last_event_id", call->last_event_id);
	row_put_text(&row, "warning", call->warning);
	return HeapTupleGetDatum(row_to_tuple(&row));
}

static bool
returns_jsonb(const Route *route)
{
	return route->format == FORMAT_JSON || route->format == FORMAT_EVENTS ||
		   route->format == FORMAT_OTLP;
}

static void
check_function(const Route *route, const FormData_pg_proc *function)
{
	bool has_body = strcmp(route->method, "POST") == 0;

	if (function->pronargs != 1 + has_body ||
		(has_body &&
		 function->proargtypes.values[1] != (route->takes_bytes ? BYTEAOID : JSONBOID)) ||
		getBaseType(function->prorettype) != (returns_jsonb(route) ? JSONBOID : TEXTOID))
		elog(ERROR, "function %s does not fit its route", route->function);
}

static Datum
call_function(const RouteCall *call, const char *name, Datum body)
{
	Form_pg_proc function = private_function(name);
	LOCAL_FCINFO(fcinfo, 2);
	FmgrInfo callee;
	Datum answer;

	check_function(call->route, function);
	fmgr_info(function->oid, &callee);
	InitFunctionCallInfoData(*fcinfo, &callee, function->pronargs, InvalidOid, NULL, NULL);
	fcinfo->args[0] =
		(NullableDatum){.value = request_datum(call, function->proargtypes.values[0])};
	fcinfo->args[1] = (NullableDatum){.value = body};

	answer = FunctionCallInvoke(fcinfo);
	if (fcinfo->isnull)
		ereport(ERROR, errcode(ERRCODE_NO_DATA_FOUND),
				errmsg("\"%s\" does not exist in your workspaces", call->id ? call->id : ""));
	return answer;
}

/* Call the route's function.  One that returns NULL has not found what the path names. */
Datum
route_run(const RouteCall *call, Datum body)
{
	return call_function(call, call->route->function, body);
}

char *
route_file_name(const RouteCall *call)
{
	return TextDatumGetCString(call_function(call, call->route->file_namer, 0));
}

char *
answer_text(const Route *route, Datum answer)
{
	StringInfoData json;

	if (!returns_jsonb(route))
		return TextDatumGetCString(answer);

	initStringInfo(&json);
	JsonbToCString(&json, &DatumGetJsonbP(answer)->root, 0);
	appendStringInfoChar(&json, '\n');
	return json.data;
}

/* A script may give one query to several routes, and in SQL a notice reaches its author. */
static void
check_portal_call(RouteCall *call)
{
	const char *unknown = parameters_check(call);
	bool is_another_routes = false;

	if (unknown == NULL)
		return;
	for (const Route *route = routes; route < routes + lengthof(routes); route++)
		is_another_routes |= route_takes(route, unknown);
	if (!is_another_routes)
		parameters_require_known(call);
	ereport(NOTICE, errmsg("%s", call->warning));
}

/* SQL: portal(path) */
PG_FUNCTION_INFO_V1(crabtel_portal);
Datum
crabtel_portal(PG_FUNCTION_ARGS)
{
	const char *target = text_to_cstring(PG_GETARG_TEXT_PP(0));
	RouteCall call = route_find("GET", pg_server_to_any(target, (int) strlen(target), PG_UTF8));

	if (call.route == NULL || call.route->format == FORMAT_EVENTS)
		ereport(ERROR, errcode(ERRCODE_NO_DATA_FOUND), errmsg("there is no page \"%s\"", target),
				errhint("The fleet is at /portal."));
	check_portal_call(&call);
	if (call.workspace == NULL)
		call.workspace = home_workspace(GetUserId());
	PG_RETURN_TEXT_P(cstring_to_text(answer_text(call.route, route_run(&call, 0))));
}
