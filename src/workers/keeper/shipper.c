/*
 * shipper.c
 *	  The keeper's shipping of history to the warehouse.
 *
 * A round merges the writers' dirty ranges, sees to the tables if that is in doubt, and
 * sends one shipment of each store.  A step is one transaction or one request, never
 * both.  Any failure ends the round, and the next starts from what is stored.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "formats/text/utf8.h"
#include "pg/query.h"
#include "storage/common/store.h"
#include "warehouse/client.h"
#include "warehouse/shipment.h"
#include "workers/keeper/shipper.h"
#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"

#define MAX_PAUSE_MS 30000

/* How soon to look again whether older transactions have ended. */
#define BARRIER_PAUSE_MS 200

typedef struct Round Round;
typedef void (*Step)(Round *round);

struct Round
{
	MemoryContext memory; /* holds this struct */
	Step next;			  /* once no request is under way; NULL when the round is over */
	HttpCall call;
	Callback work; /* of the transaction under way */
	Fault fault;
	bool leaves_more;
	bool is_outdated; /* the warehouse has been changed since */

	bool has_warehouse;
	Warehouse warehouse;
	const char *schema_query;
	int server;
	List *statements; /* still to be run there */
	bool has_made_tables;

	int store; /* the place for shipped_table() */
	Shipment shipment;
};

static Round *current;
static Subscription warehouse_changes = {.topic = TOPIC_WAREHOUSE};
static char known_version[64];
static Millis due;
static int failures;
static bool are_tables_checked;
static int64 barrier; /* of fill_backlog() */

static void read_shipment(Round *round);
static void check_server(Round *round);

static const char *
warehouse_version(void)
{
	static KeptQuery query = {
		.sql = "SELECT xmin::text || ctid::text AS version FROM crabtel.warehouse"};
	Row row;

	if (query_run_with(&query, NULL, 0) == 0)
		return "";
	row = query_row(0);
	return row_text(&row, "version");
}

/* Word of a change comes after its commit, and the old server's answer must not count meanwhile. */
static void
work_unless_outdated(void *arg)
{
	Round *round = arg;

	round->is_outdated |= strcmp(warehouse_version(), known_version) != 0;
	if (round->is_outdated)
		subscription_hasten(&warehouse_changes);
	else
		round->work(round);
}

static bool
transact(Round *round, const char *activity, Callback work)
{
	Outcome outcome;

	round->work = work;
	outcome = worker_transact(activity, work_unless_outdated, round);
	if (outcome == OUTCOME_FAILED && round->fault.code == FAULT_NONE)
		round->fault = worker_status.last_error;
	if (outcome == OUTCOME_COMMITTED && !round->is_outdated)
		return true;
	round->next = NULL;
	return false;
}

/* The tick that follows takes the answer. */
static void
on_answer(void *unused)
{
}

static void
ask(Round *round, const char *server, const char *query, Span rows, Step then)
{
	HttpRequest request = warehouse_request(&round->warehouse, server, query, rows, false);

	http_end(&round->call);
	round->call.done = on_answer;
	round->next = then;
	http_start(&round->call, &request);
}

static Span
answer_of(const Round *round)
{
	return (Span){round->call.answer ? round->call.answer : "", round->call.length};
}

static void
refuse_answer(Round *round)
{
	fault_set(&round->fault, FAULT_PROTOCOL, "%s does not answer as ClickHouse does",
			  round->call.where);
}

/* NULL after the last.  Reports need a sandbox's size as soon as they find its samples. */
static const char *
shipped_table(int place)
{
	if (place == 0)
		return "sandboxes";
	for (const Store *const *store = stores; *store != NULL; store++)
	{
		if ((*store)->is_shipped && --place == 0)
			return (*store)->name;
	}
	return NULL;
}

static void
next_store(Round *round)
{
	round->leaves_more |= round->shipment.leaves_more;
	MemoryContextDelete(round->shipment.memory);
	round->next = shipped_table(++round->store) ? read_shipment : NULL;
}

static void
store_progress(void *round)
{
	shipment_record(&((Round *) round)->shipment);
}

static void
insert_rows(Round *round)
{
	Span rows = row_batch_next_insert(&round->shipment.row_batch);

	if (rows.length > 0)
		ask(round, round->warehouse.url, round->shipment.insert_query, rows, insert_rows);
	else if (round->shipment.ranges == NIL ||
			 transact(round, "recording what was shipped", store_progress))
		next_store(round);
}

static void
compare_keys(Round *round)
{
	if (!row_batch_leave_out(&round->shipment.row_batch, answer_of(round)))
		refuse_answer(round);
	round->next = insert_rows;
}

static void
fill_shipment(void *round)
{
	shipment_read(&((Round *) round)->shipment);
}

static void
read_shipment(Round *round)
{
	round->shipment = (Shipment){
		.memory = AllocSetContextCreate(round->memory, "crabtel shipment", ALLOCSET_DEFAULT_SIZES),
		.store = shipped_table(round->store)};
	round->next = insert_rows;
	if (transact(round, "reading rows to ship", fill_shipment) &&
		round->shipment.keys_query != NULL)
		ask(round, round->warehouse.url, round->shipment.keys_query, (Span){0}, compare_keys);
}

/* They are then checked again, or any server that answers 200 would pass for a warehouse. */
static void
create_tables(Round *round)
{
	const char *statement = linitial(round->statements);

	round->statements = list_delete_first(round->statements);
	round->has_made_tables = true;
	ask(round, list_nth(round->warehouse.servers, round->server), statement, (Span){0},
		round->statements != NIL ? create_tables : check_server);
}

static void
next_server(Round *round)
{
	round->has_made_tables = false;
	are_tables_checked = ++round->server == list_length(round->warehouse.servers);
	round->next = are_tables_checked ? read_shipment : check_server;
}

static void
judge_tables(void *arg)
{
	static KeptQuery judge = {.sql = "SELECT * FROM crabtel_private.judge_schema($1)"};
	static KeptQuery refill = {.sql = "SELECT crabtel_private.refill_backlog()"};
	Round *round = arg;
	Row row;

	MemoryContextSwitchTo(round->memory);
	query_run(&judge, text_argument(text_from_any_bytes(answer_of(round))));
	row = query_row(0);
	round->statements = row_texts(&row, "statements");
	if (row_text(&row, "problem") != NULL)
		fault_set(&round->fault, FAULT_CONFIG, "%s: %s", round->call.where,
				  row_text(&row, "problem"));
	else if (round->statements != NIL && round->has_made_tables)
		refuse_answer(round);
	else if (round->statements != NIL)
	{
		query_run_with(&refill, NULL, 0);
		round->leaves_more = true;
	}
}

static void
take_tables(Round *round)
{
	if (transact(round, "checking the warehouse's tables", judge_tables))
		round->next = round->statements != NIL ? create_tables : next_server;
}

static void
check_server(Round *round)
{
	ask(round, list_nth(round->warehouse.servers, round->server), round->schema_query, (Span){0},
		take_tables);
}

static void
prepare_round(void *arg)
{
	static KeptQuery query = {
		.sql =
			"SELECT crabtel_private.fill_backlog($1) AS barrier, crabtel_private.merge_dirty_ranges() AS has_more, "
			"crabtel_private.schema_query()"};
	Round *round = arg;
	Row row;

	MemoryContextSwitchTo(round->memory);
	round->has_warehouse = warehouse_read(&round->warehouse);
	if (!round->has_warehouse)
		return;

	query_run(&query, int64_argument(barrier));
	row = query_row(0);
	barrier = row_int64(&row, "barrier");
	round->leaves_more = row_bool(&row, "has_more");
	round->schema_query = row_text(&row, "schema_query");
}

/* All dirty ranges are merged first, so that they do not pile up during an outage. */
static void
begin_round(Round *round)
{
	round->next = NULL;
	round->leaves_more = false;
	if (!transact(round, "merging dirty ranges", prepare_round))
		round->has_warehouse = true;
	else if (round->leaves_more)
		round->next = begin_round;
	else if (round->has_warehouse && round->warehouse.is_enabled)
		round->next = are_tables_checked ? read_shipment : check_server;
}

static void
store_outcome(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.report_shipping($1, $2)"};
	const Fault *fault = &((Round *) arg)->fault;

	query_run(&query, text_argument(fault_code_name(fault->code)),
			  text_argument(fault->code != FAULT_NONE ? fault_message(fault) : NULL));
}

static void
drop_round(void)
{
	if (current == NULL)
		return;
	http_end(&current->call);
	MemoryContextDelete(current->memory);
	current = NULL;
}

static void
end_round(Round *round)
{
	static LoggedFaults logged;
	bool has_failed = round->fault.code != FAULT_NONE;
	Millis pause = round->warehouse.url ? round->warehouse.interval : WORKER_RETRY_MS;

	if (has_failed || shipped_table(round->store) == NULL)
		transact(round, "reporting on shipping", store_outcome);
	if (has_failed && !round->is_outdated && fault_is_news(&round->fault, &logged))
		ereport(LOG, errmsg("crabtel could not ship to the warehouse: %s",
							fault_message(&round->fault)));

	failures = has_failed ? failures + 1 : 0;
	are_tables_checked &= !has_failed;
	if (has_failed)
		pause = Max(Min(pause << Min(failures - 1, 3), MAX_PAUSE_MS), round->call.retry_after);
	else if (round->leaves_more)
		pause = 0;
	else if (barrier != 0)
		pause = Min(pause, BARRIER_PAUSE_MS);

	due = round->has_warehouse ? loop_now() + pause : PG_INT64_MAX;
	drop_round();
}

static void
advance(Round *round)
{
	if (round->call.fault.code != FAULT_NONE)
		round->fault = warehouse_fault(round->call.fault, answer_of(round));
	else if (round->fault.code == FAULT_NONE && round->next != NULL)
	{
		round->next(round);
		return;
	}
	end_round(round);
}

/* A request to the old address is not waited for. */
static void
look_for_change(void *unused)
{
	const char *version = warehouse_version();

	if (strcmp(version, known_version) != 0)
		shipper_stop();
	strlcpy(known_version, version, sizeof(known_version));
}

void
shipper_tick(void)
{
	subscription_follow(&warehouse_changes, "looking for a warehouse", look_for_change, NULL);
	if (current == NULL && loop_now() >= due)
	{
		MemoryContext memory =
			AllocSetContextCreate(TopMemoryContext, "crabtel shipping", ALLOCSET_DEFAULT_SIZES);

		current = MemoryContextAllocZero(memory, sizeof(Round));
		current->memory = memory;
		current->next = begin_round;
	}
	if (current != NULL && !http_is_under_way(&current->call))
		advance(current);
	if (current == NULL || !http_is_under_way(&current->call))
		worker_tick_by(current ? 0 : due);
}

void
shipper_stop(void)
{
	drop_round();
	due = 0;
	failures = 0;
	barrier = 0;
	are_tables_checked = false;
}
