/*
 * guest_processes.c
 *	  processes(): asks a Mitos guest for its process table.  Nothing is stored.
 */
#include "postgres.h"

#include "funcapi.h"
#include "miscadmin.h"
#include "utils/builtins.h"

#include "base/settings.h"
#include "formats/json/json_fields.h"
#include "formats/records/framer.h"
#include "formats/records/json_lists.h"
#include "pg/access.h"
#include "pg/query.h"
#include "transport/http/http_call.h"

#define MAX_TABLE_BYTES ((size_t) 8 * 1024 * 1024)

typedef enum ProcessColumn
{
	PROCESS_PID,
	PROCESS_PPID,
	PROCESS_COMMAND,
	PROCESS_STATE,
	PROCESS_CPU,
	PROCESS_RSS,
	PROCESS_COLUMN_COUNT,
} ProcessColumn;

static const JsonField fields[] = {
	[PROCESS_PID] = {"pid", VALUE_INTEGER, .is_required = true},
	[PROCESS_PPID] = {"ppid", .type = VALUE_INTEGER},
	[PROCESS_COMMAND] = {"command", .type = VALUE_TEXT},
	[PROCESS_STATE] = {"state", .type = VALUE_TEXT},
	[PROCESS_CPU] = {"cpuPercent", VALUE_REAL, .alias = "cpu_percent"},
	[PROCESS_RSS] = {"rssBytes", VALUE_COUNT, .alias = "rss_bytes"},
	{0},
};

/* SQL finds the guest, and says why not if it must not be asked. */
static HttpRequest
request_for(FunctionCallInfo fcinfo, const char *sandbox)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.guest_route($1, $2, $3, $4)",
							  .is_read_only = true};
	const char *workspace = PG_ARGISNULL(1) ? "default" : optional_text(fcinfo, 1);
	MemoryContext memory = CurrentMemoryContext;
	HttpRequest request;
	bool is_anywhere;
	Datum networks;
	Caller caller;
	Row route;

	check_workspace(GetUserId(), workspace);
	if (!(PG_ARGISNULL(2) && PG_ARGISNULL(3)) && !role_is_admin(GetUserId()))
		ereport(ERROR, errcode(ERRCODE_INSUFFICIENT_PRIVILEGE),
				errmsg("only crabtel_admin may give an endpoint or a token file"));

	caller = begin_as_owner();
	query_run(&query, text_argument(workspace), text_argument(sandbox),
			  text_argument(optional_text(fcinfo, 2)), text_argument(optional_text(fcinfo, 3)));
	MemoryContextSwitchTo(memory);
	route = query_row(0);
	networks = row_value(&route, "networks", CIDRARRAYOID, &is_anywhere);
	request = (HttpRequest){
		.url = row_text(&route, "url"),
		.timeout = settings.sample_timeout_ms,
		.max_bytes = MAX_TABLE_BYTES,
		.token_path = row_text(&route, "token_path"),
		.ca_path = row_text(&route, "ca_path"),
		.headers = list_make2("Content-Type: application/json",
							  psprintf("X-Sandbox-Id: %s", row_text(&route, "sandbox_id"))),
		.body = "{}",
		.body_length = strlen("{}"),
		.networks = is_anywhere ? NULL : networks_from_array(networks),
	};
	end_as_owner(caller);
	return request;
}

static void
refuse_answer(const char *sandbox, const char *problem)
{
	ereport(ERROR, errcode(ERRCODE_PROTOCOL_VIOLATION),
			errmsg("the guest of sandbox \"%s\" did not answer with a process table", sandbox),
			errdetail("The answer is refused: %s.", problem));
}

/* Protobuf's JSON leaves zeros out.  A guest is not trusted to leave arguments out. */
static const char *
put_process(const ReturnSetInfo *result, const Record *record)
{
	Datum values[PROCESS_COLUMN_COUNT];
	bool nulls[PROCESS_COLUMN_COUNT];
	const char *problem =
		json_read_record((Span){record->data, record->length}, fields, values, nulls);

	if (problem != NULL)
		return problem;
	for (int i = 0; i < PROCESS_COLUMN_COUNT; i++)
	{
		if (fields[i].type == VALUE_TEXT && !nulls[i])
		{
			const char *words = TextDatumGetCString(values[i]);

			values[i] = CStringGetTextDatum(pnstrdup(words, strcspn(words, " \t\r\n")));
		}
		else if (fields[i].type != VALUE_TEXT && nulls[i])
		{
			values[i] = fields[i].type == VALUE_REAL ? Float8GetDatum(0) : Int64GetDatum(0);
			nulls[i] = false;
		}
	}
	tuplestore_putvalues(result->setResult, result->setDesc, values, nulls);
	return NULL;
}

PG_FUNCTION_INFO_V1(crabtel_processes);
Datum
crabtel_processes(PG_FUNCTION_ARGS)
{
	static const char *const keys[] = {"processes", NULL};
	const char *sandbox = PG_ARGISNULL(0) ? "" : optional_text(fcinfo, 0);
	HttpRequest request = request_for(fcinfo, sandbox);
	Fault fault;
	Span answer;
	JsonLists found;
	ListCell *cell;

	answer.data = http_fetch(&request, &answer.length, &fault);
	if (fault.code != FAULT_NONE)
		ereport(ERROR, errcode(ERRCODE_CONNECTION_FAILURE),
				errmsg("the guest of sandbox \"%s\" is unreachable: %s", sandbox,
					   fault_message(&fault)),
				errdetail("The code is %s.", fault_code_name(fault.code)));

	/* An empty table is left out too. */
	InitMaterializedSRF(fcinfo, 0);
	found = json_lists_read(answer, keys);
	if (found.problem != NULL || found.lists == NIL)
		refuse_answer(sandbox, found.problem ? found.problem : "it is empty");
	if (strspn(answer.data, "{} \t\r\n") == answer.length)
		return 0;

	foreach(cell, found.items)
	{
		const char *problem = put_process((ReturnSetInfo *) fcinfo->resultinfo, lfirst(cell));

		if (problem != NULL)
			refuse_answer(sandbox, problem);
	}
	return 0;
}
