/*
 * shipping_round.c
 *	  One round of shipping, and what its steps share.
 *
 * A step is one transaction or one request, never both.
 */
#include "postgres.h"

#include "pg/query.h"
#include "workers/keeper/shipping_round.h"
#include "workers/runtime/worker.h"

const char *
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

	round->is_outdated |= strcmp(warehouse_version(), round->version) != 0;
	if (!round->is_outdated)
		round->work(round);
}

/* Returns false, and ends the round, unless the work is committed. */
bool
round_transact(Round *round, const char *activity, Callback work)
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

void
round_send(Round *round, HttpRequest request, Step then)
{
	http_end(&round->call);
	round->call.done = on_answer;
	round->next = then;
	http_start(&round->call, &request);
}

HttpRequest
round_query(const Round *round, const Server *server, const char *query)
{
	return warehouse_request(&round->warehouse, server->url, query, (Span){0}, false);
}

Span
round_answer(const Round *round)
{
	return (Span){round->call.answer ? round->call.answer : "", round->call.length};
}

void
round_refuse_answer(Round *round)
{
	fault_set(&round->fault, FAULT_PROTOCOL, "%s does not answer as ClickHouse does",
			  round->call.where);
}
