/*
 * shipper.c
 *	  The keeper's shipping of history to the warehouse.
 *
 * A round merges the writers' dirty ranges, surveys the servers if they are in doubt, and
 * sends one shipment of each store.  Any failure ends the round, and the next starts from
 * what is stored.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/memutils.h"

#include "pg/query.h"
#include "workers/keeper/delivery.h"
#include "workers/keeper/server_survey.h"
#include "workers/keeper/shipper.h"
#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"

#define MAX_PAUSE_MS 30000

/* How soon to look again whether older transactions have ended. */
#define BARRIER_PAUSE_MS 200

static Round *current;
static Subscription warehouse_changes = {.topic = TOPIC_WAREHOUSE};
static char known_version[64];
static Millis due;
static int failures;
static Survey *survey;
static int64 barrier; /* of fill_backlog() */

static void
drop_survey(void)
{
	if (survey != NULL)
		MemoryContextDelete(survey->memory);
	survey = NULL;
}

static void
begin_shipping(Round *round)
{
	round->next = deliver_next_store;
	if (survey == NULL || loop_now() >= survey->good_until)
	{
		MemoryContext memory =
			AllocSetContextCreate(TopMemoryContext, "crabtel survey", ALLOCSET_SMALL_SIZES);

		drop_survey();
		survey = MemoryContextAllocZero(memory, sizeof(Survey));
		survey->memory = memory;
		round->next = survey_servers;
	}
	round->survey = survey;
}

static void
prepare_round(void *arg)
{
	static KeptQuery query = {
		.sql =
			"SELECT crabtel_private.fill_backlog($1) AS barrier, crabtel_private.merge_dirty_ranges() AS has_more, "
			"crabtel_private.schema_query(), crabtel_private.layout_query()"};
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
	round->layout_query = row_text(&row, "layout_query");
}

/* All dirty ranges are merged first, so that they do not pile up during an outage. */
static void
begin_round(Round *round)
{
	round->next = NULL;
	round->leaves_more = false;
	if (!round_transact(round, "merging dirty ranges", prepare_round))
		round->has_warehouse = true;
	else if (round->leaves_more)
		round->next = begin_round;
	else if (round->has_warehouse && round->warehouse.is_enabled)
		begin_shipping(round);
}

static void
store_outcome(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.report_shipping($1, $2, $3)"};
	const Round *round = arg;
	const Fault *fault = &round->fault;
	const List *servers = round->survey ? round->survey->servers : NIL;
	ArrayBuildState *down = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	const ListCell *cell;

	foreach(cell, servers)
	{
		const Server *server = lfirst(cell);

		if (server->fault.code != FAULT_NONE)
			array_append_value(down, CStringGetTextDatum(server->url));
	}
	query_run(&query, text_argument(fault_code_name(fault->code)),
			  text_argument(fault->code != FAULT_NONE ? fault_message(fault) : NULL),
			  array_argument(down));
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

	/* A shard that is down is reported as a failure is, but does not slow the others. */
	if (!has_failed && round->has_shipped_all_stores)
		round->fault = survey->outage;
	if (has_failed || round->has_shipped_all_stores)
		round_transact(round, "reporting on shipping", store_outcome);
	if (round->is_outdated)
		subscription_hasten(&warehouse_changes);
	else if (round->fault.code != FAULT_NONE && fault_is_news(&round->fault, &logged))
		ereport(LOG, errmsg("crabtel could not ship to the warehouse: %s",
							fault_message(&round->fault)));

	failures = has_failed ? failures + 1 : 0;
	if (has_failed)
		pause = Max(Min(pause << Min(failures - 1, 3), MAX_PAUSE_MS), round->call.retry_after);
	else if (round->leaves_more)
		pause = 0;
	else if (barrier != 0)
		pause = Min(pause, BARRIER_PAUSE_MS);

	due = round->has_warehouse ? loop_now() + pause : PG_INT64_MAX;
	drop_round();
	if (has_failed)
		drop_survey();
}

static void
advance(Round *round)
{
	Step step = round->fault.code == FAULT_NONE ? round->next : NULL;

	if (round->call.fault.code != FAULT_NONE)
	{
		round->fault = warehouse_fault(round->call.fault, round_answer(round));
		step = round->if_unanswered;
	}
	round->if_unanswered = NULL;
	(step ? step : end_round)(round);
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
		current->version = known_version;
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
	drop_survey();
}
