/*
 * server_survey.c
 *	  Sees to the tables on each server of the warehouse, and finds where rows can go.
 *
 * While all servers answer, rows go through the one at "url", and the survey holds until
 * a round fails.  Otherwise each of the others is asked which shard it is, rows go to
 * those directly, and the survey is repeated until all are back.
 */
#include "postgres.h"

#include "formats/text/utf8.h"
#include "pg/query.h"
#include "warehouse/shards.h"
#include "workers/keeper/delivery.h"
#include "workers/keeper/server_survey.h"

/* The longest that one of several servers keeps the others waiting. */
#define CHECK_TIMEOUT_MS 10000

/* Shipping gets this many times as long as a survey took, before the next one. */
#define SHIPPING_SHARE 4

static void check_server(Round *round);
static void find_next_shard(Round *round);

static Server *
current_server(const Round *round)
{
	return list_nth(round->survey->servers, round->server);
}

static bool
is_down(const Server *server)
{
	return server->fault.code != FAULT_NONE;
}

static bool
is_shard_reached(const Survey *survey, int shard)
{
	const ListCell *cell;

	foreach(cell, survey->targets)
	{
		if (((const Server *) lfirst(cell))->shard == shard)
			return true;
	}
	return false;
}

static void
store_survey(void *arg)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.resume_shards($1)"};
	const Survey *survey = ((Round *) arg)->survey;
	ArrayBuildState *missing = initArrayResult(INT4OID, CurrentMemoryContext, false);

	for (int shard = 1; shard <= list_length(survey->weights); shard++)
	{
		if (!is_shard_reached(survey, shard))
			array_append_value(missing, Int32GetDatum(shard));
	}
	query_run(&query, array_argument(missing));
}

static void
complete_survey(Round *round)
{
	Survey *survey = round->survey;
	Millis now = loop_now();

	if (!round_transact(round, "resuming shards", store_survey))
		return;
	survey->good_until = survey->outage.code == FAULT_NONE
							 ? PG_INT64_MAX
							 : now + SHIPPING_SHARE * (now - survey->began);
	round->next = deliver_next_store;
}

static void
name_missing_shards(Round *round)
{
	Survey *survey = round->survey;
	Fault cause = survey->outage;
	StringInfo names = makeStringInfo();
	int count = 0;

	for (int shard = 1; shard <= list_length(survey->weights); shard++)
	{
		if (!is_shard_reached(survey, shard))
			appendStringInfo(names, "%s%d", count++ > 0 ? ", " : "", shard);
	}
	if (count == 0)
		return;
	survey->outage = (Fault){0};
	fault_set(&survey->outage, cause.code,
			  count == 1 ? "shard %s is down: %s" : "shards %s are down: %s", names->data,
			  cause.message);
}

static void
take_layout(Round *round)
{
	Survey *survey = round->survey;
	MemoryContext caller = MemoryContextSwitchTo(survey->memory);
	Server *server = current_server(round);
	Layout layout;

	if (!shards_read_layout(round_answer(round), &layout))
		round_refuse_answer(round);
	else if (layout.has_replicas || (survey->weights && !equal(survey->weights, layout.weights)))
		fault_set(&round->fault, survey->outage.code, "all shipping waits, since %s: %s",
				  layout.has_replicas ? "the cluster has replicas"
									  : "the servers disagree about the shards",
				  survey->outage.message);
	else if (layout.own_shard != 0 && !is_shard_reached(survey, layout.own_shard))
	{
		server->shard = layout.own_shard;
		survey->weights = layout.weights;
		survey->targets = lappend(survey->targets, server);
	}
	MemoryContextSwitchTo(caller);
	round->server++;
	round->next = find_next_shard;
}

static void
find_next_shard(Round *round)
{
	Survey *survey = round->survey;

	while (round->server < list_length(survey->servers) && is_down(current_server(round)))
		round->server++;

	if (round->server < list_length(survey->servers))
		round_send(round, round_query(round, current_server(round), round->layout_query),
				   take_layout);
	else if (survey->targets == NIL)
		round->fault = survey->outage;
	else
	{
		name_missing_shards(round);
		round->next = complete_survey;
	}
}

static void
next_server(Round *round)
{
	Survey *survey = round->survey;

	round->has_made_tables = false;
	if (++round->server < list_length(survey->servers))
		round->next = check_server;
	else if (survey->outage.code != FAULT_NONE)
	{
		round->server = 0;
		round->next = find_next_shard;
	}
	else
	{
		MemoryContext caller = MemoryContextSwitchTo(survey->memory);

		survey->targets = list_make1(llast(survey->servers));
		MemoryContextSwitchTo(caller);
		round->next = complete_survey;
	}
}

/* They are then checked again, or any server that answers 200 would pass for a warehouse. */
static void
create_tables(Round *round)
{
	const char *statement = linitial(round->statements);

	round->statements = list_delete_first(round->statements);
	round->has_made_tables = true;
	round_send(round, round_query(round, current_server(round), statement),
			   round->statements != NIL ? create_tables : check_server);
}

static void
judge_tables(void *arg)
{
	static KeptQuery judge = {
		.sql =
			"SELECT *, crabtel_private.has_async_inserts($1) FROM crabtel_private.judge_schema($1)"};
	static KeptQuery refill = {.sql = "SELECT crabtel_private.refill_backlog()"};
	Round *round = arg;
	Row row;

	MemoryContextSwitchTo(round->memory);
	query_run(&judge, text_argument(text_from_any_bytes(round_answer(round))));
	row = query_row(0);
	round->statements = row_texts(&row, "statements");
	current_server(round)->has_async_inserts = row_bool(&row, "has_async_inserts");
	if (row_text(&row, "problem") != NULL)
		fault_set(&round->fault, FAULT_CONFIG, "%s: %s", round->call.where,
				  row_text(&row, "problem"));
	else if (round->statements != NIL && round->has_made_tables)
		round_refuse_answer(round);
	else if (round->statements != NIL)
	{
		query_run_with(&refill, NULL, 0);
		round->leaves_more = true;
	}
}

static void
take_tables(Round *round)
{
	if (round_transact(round, "checking the warehouse's tables", judge_tables))
		round->next = round->statements != NIL ? create_tables : next_server;
}

static void
pass_over_server(Round *round)
{
	current_server(round)->fault = round->fault;
	if (round->survey->outage.code == FAULT_NONE)
		round->survey->outage = round->fault;
	round->fault = round->call.fault = (Fault){0};
	round->next = next_server;
}

static void
check_server(Round *round)
{
	HttpRequest request = round_query(round, current_server(round), round->schema_query);

	if (list_length(round->survey->servers) > 1)
	{
		request.timeout = Min(request.timeout, CHECK_TIMEOUT_MS);
		round->if_unanswered = pass_over_server;
	}
	round_send(round, request, take_tables);
}

void
survey_servers(Round *round)
{
	Survey *survey = round->survey;
	MemoryContext caller = MemoryContextSwitchTo(survey->memory);
	const ListCell *cell;

	survey->began = loop_now();
	foreach(cell, round->warehouse.servers)
	{
		Server *server = palloc(sizeof(Server));

		*server = (Server){.url = pstrdup(lfirst(cell))};
		survey->servers = lappend(survey->servers, server);
	}
	MemoryContextSwitchTo(caller);
	round->next = check_server;
}
