/*
 * client.c
 *	  Requests to ClickHouse's HTTP interface.
 */
#include "postgres.h"

#include "utils/builtins.h"

#include "formats/text/url.h"
#include "formats/text/utf8.h"
#include "pg/query.h"
#include "warehouse/client.h"

#define MAX_ANSWER_BYTES ((size_t) 512 * 1024 * 1024)
#define MAX_QUOTED_BYTES 300

/*
 * Without these an error may follow a 200, an insert is acknowledged before its
 * shard has it, and a shard that is down may be passed over.
 */
#define CAREFUL_SETTINGS "wait_end_of_query=1&insert_distributed_sync=1&skip_unavailable_shards=0"

/* Returns false if there is none. */
bool
warehouse_read(Warehouse *warehouse)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.warehouse_settings",
							  .is_read_only = true};
	Row row;

	if (query_run_with(&query, NULL, 0) == 0)
		return false;
	row = query_row(0);
	*warehouse = (Warehouse){
		.url = row_text(&row, "url"),
		.credentials_path = row_text(&row, "credentials_path"),
		.ca_path = row_text(&row, "ca_path"),
		.servers = row_texts(&row, "servers"),
		.is_enabled = row_bool(&row, "enabled"),
		.interval = row_int64(&row, "interval_ms"),
		.timeout = row_int64(&row, "timeout_ms"),
	};
	return true;
}

/*
 * "rows", unless NULL, are for an INSERT.  With "shards_may_finish", each shard's
 * groups come back unmerged.  The query must last as long as the request.
 */
HttpRequest
warehouse_request(const Warehouse *warehouse, const char *server, const char *query, Span rows,
				  bool shards_may_finish)
{
	StringInfo url = makeStringInfo();

	appendStringInfo(url, "%s%s?" CAREFUL_SETTINGS "&distributed_group_by_no_merge=%d", server,
					 server[strlen(server) - 1] == '/' ? "" : "/", shards_may_finish);
	if (rows.data != NULL)
	{
		appendStringInfoString(url, "&query=");
		url_append_bytes(url, query);
	}
	return (HttpRequest){.url = url->data,
						 .timeout = warehouse->timeout,
						 .max_bytes = MAX_ANSWER_BYTES,
						 .login_path = warehouse->credentials_path,
						 .ca_path = warehouse->ca_path,
						 .headers = list_make1("Content-Type: application/octet-stream"),
						 .body = rows.data ? rows.data : query,
						 .body_length = rows.data ? rows.length : strlen(query),
						 .is_sent_once = rows.data != NULL};
}

/* A failed request's fault, with ClickHouse's error on one line: the third names a shard. */
Fault
warehouse_fault(Fault fault, Span answer)
{
	Fault longer = {0};
	char *line;

	if (answer.length < strlen("Code: ") || strncmp(answer.data, "Code: ", strlen("Code: ")) != 0)
		return fault;
	line = pnstrdup(answer.data, Min(answer.length, MAX_QUOTED_BYTES));
	for (char *end = line; (end = strchr(end, '\n')) != NULL;)
		*end = ' ';
	fault_set(&longer, fault.code, "%s: %s", fault.message, line);
	return longer;
}

/* It would be the whole text of a report's query.  Whoever catches the error puts it back. */
static void
leave_out_context(void)
{
	error_context_stack = NULL;
}

static void fail_report(const char *cause) __attribute__((noreturn));

static void
fail_report(const char *cause)
{
	leave_out_context();
	ereport(ERROR, errcode(ERRCODE_CONNECTION_FAILURE),
			errmsg("the warehouse could not answer: %s", cause));
}

/* The other shards have been sent their rows of the same time, so a sum would be a part. */
static void
check_shards_are_level(void)
{
	static KeptQuery query = {.sql = "SELECT WHERE crabtel_private.is_shard_behind()",
							  .is_read_only = true};

	if (query_run_with(&query, NULL, 0) > 0)
		fail_report("a shard still lacks rows that were shipped while it was down");
}

/* For reports.  It waits, can be cancelled, and raises an error rather than give less than all. */
Span
warehouse_ask(const char *query, bool shards_may_finish)
{
	Warehouse warehouse;
	HttpRequest request;
	Span answer;
	Fault fault;

	if (!warehouse_read(&warehouse))
	{
		leave_out_context();
		ereport(ERROR, errcode(ERRCODE_INVALID_PARAMETER_VALUE),
				errmsg("there is no warehouse to answer for the fleet"),
				errhint("An admin registers one in crabtel.warehouse."));
	}

	check_shards_are_level();
	request = warehouse_request(&warehouse, warehouse.url, query, (Span){0}, shards_may_finish);
	answer.data = http_fetch(&request, &answer.length, &fault);
	if (fault.code != FAULT_NONE)
	{
		fault = warehouse_fault(fault, answer);
		fail_report(fault_message(&fault));
	}
	return answer;
}

void
warehouse_refuse_answer(void)
{
	fail_report("it does not answer as ClickHouse does");
}

/*
 * SQL: the lines after that of the names, which tells no rows from no answer.  The
 * query is NULL if there is no warehouse, and that is then the error.
 */
PG_FUNCTION_INFO_V1(crabtel_ask_warehouse);
Datum
crabtel_ask_warehouse(PG_FUNCTION_ARGS)
{
	MemoryContext caller = CurrentMemoryContext;
	Span answer;
	const char *names_end;

	SPI_connect();
	MemoryContextSwitchTo(caller);
	answer = warehouse_ask(PG_ARGISNULL(0) ? "" : optional_text(fcinfo, 0), false);
	SPI_finish();
	if ((names_end = strchr(text_from_any_bytes(answer), '\n')) == NULL)
		warehouse_refuse_answer();
	PG_RETURN_TEXT_P(cstring_to_text(names_end + 1));
}
