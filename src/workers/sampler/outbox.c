/*
 * outbox.c
 *	  Samples and faults on their way into the database.
 *
 * They are written in batches, since a transaction costs more than a sample.
 * A lease or run that someone has locked is skipped, and keeps a bounded backlog.
 * A lease that makes a batch fail is written alone until it succeeds again.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/typcache.h"

#include "pg/query.h"
#include "storage/rings/sample_row.h"
#include "workers/runtime/worker.h"
#include "workers/sampler/outbox.h"

#define BATCH_PERIOD_MS 1000
#define FAULT_PERIOD_MS 250
#define URGENT_PERIOD_MS 20
#define MAX_BACKLOG 60

/* How long one delivery may spend on trying leases one by one. */
#define SINGLES_BUDGET_MS 100

typedef struct Batch
{
	List *outboxes;
	int depth; /* at most this many of each one's samples, oldest first */
} Batch;

static dlist_head queue = DLIST_STATIC_INIT(queue);
static Millis delivery_due = PG_INT64_MAX;

static void
enqueue(Outbox *outbox, Millis period)
{
	if (!outbox->queued)
		dlist_push_tail(&queue, &outbox->node);
	outbox->queued = true;
	delivery_due = Min(delivery_due, next_multiple(loop_now() - 1, period));
}

static void
drop_oldest(Outbox *outbox, int count)
{
	for (int i = 0; i < count; i++)
		pfree(list_nth(outbox->samples, i));
	outbox->samples = list_delete_first_n(outbox->samples, count);
	outbox->in_lease_ring = Max(outbox->in_lease_ring - count, 0);
}

void
outbox_set_fault(Outbox *outbox, const Fault *fault)
{
	if (outbox->fault_is_stored && fault_equal(&outbox->fault, fault))
		return;
	outbox->fault = *fault;
	outbox->fault_is_stored = false;
	enqueue(outbox, FAULT_PERIOD_MS);
}

/* "urgent" means that someone is likely waiting for it. */
void
outbox_add_sample(Outbox *outbox, const Sample *sample, bool urgent)
{
	static const Fault no_fault;
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	if (list_length(outbox->samples) == MAX_BACKLOG)
		drop_oldest(outbox, 1);
	outbox->samples =
		lappend(outbox->samples, memcpy(palloc(sizeof(Sample)), sample, sizeof(Sample)));
	MemoryContextSwitchTo(caller);

	outbox_set_fault(outbox, &no_fault);
	enqueue(outbox, urgent ? URGENT_PERIOD_MS : BATCH_PERIOD_MS);
}

/* Drop the samples, and leave the queue. */
void
outbox_discard(Outbox *outbox)
{
	drop_oldest(outbox, list_length(outbox->samples));
	if (outbox->queued)
		dlist_delete(&outbox->node);
	outbox->queued = false;
}

/* Run a claim_ function on the ids of outboxes, and return those that it got. */
static List *
run_claim(KeptQuery *query, List *outboxes)
{
	ArrayBuildState *ids = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	List *claimed = NIL;
	ListCell *cell;
	uint64 count;

	foreach(cell, outboxes)
		array_append_value(ids, CStringGetTextDatum(((Outbox *) lfirst(cell))->lease_id));

	count = query_run(query, array_argument(ids));
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		int64 place = row_int64(&row, "place");

		claimed = lappend(claimed, list_nth(outboxes, (int) place - 1));
	}
	return claimed;
}

/* Lock the leases and runs that nobody else has, so that nothing later waits. */
static void
claim(List *outboxes)
{
	static KeptQuery claim_leases = {.sql = "SELECT * FROM crabtel_private.claim_leases($1)"};
	static KeptQuery claim_runs = {.sql = "SELECT * FROM crabtel_private.claim_runs($1)"};
	List *claimed = run_claim(&claim_leases, outboxes);
	List *with_runs = NIL;
	ListCell *cell;

	foreach(cell, claimed)
	{
		Outbox *outbox = lfirst(cell);

		outbox->claimed = true;
		if (outbox->feeds_runs)
			with_runs = lappend(with_runs, outbox);
	}
	if (with_runs == NIL || !claim_public_table("runs") || !claim_public_table("run_samples"))
		return;

	claimed = run_claim(&claim_runs, with_runs);
	foreach(cell, claimed)
		((Outbox *) lfirst(cell))->runs_claimed = true;
}

static void
store_fault(const Outbox *outbox)
{
	static KeptQuery query = {.sql = "SELECT crabtel_private.set_lease_error($1, $2, $3)"};

	query_run(&query, text_argument(outbox->lease_id),
			  text_argument(fault_code_name(outbox->fault.code)),
			  text_argument(fault_message(&outbox->fault)));
}

static void
store_batch(void *arg)
{
	static KeptQuery to_leases = {.sql =
									  "INSERT INTO crabtel.lease_samples SELECT * FROM unnest($1)"};
	static KeptQuery to_runs = {.sql = "SELECT crabtel_private.feed_runs($1)"};
	const Batch *batch = arg;
	Oid row_type = get_rel_type_id(public_table("lease_samples"));
	SampleLayout *layout = sample_layout(lookup_rowtype_tupdesc_copy(row_type, -1));
	ArrayBuildState *lease_rows = initArrayResult(row_type, CurrentMemoryContext, false);
	ArrayBuildState *run_rows = initArrayResult(row_type, CurrentMemoryContext, false);
	ListCell *cell;

	claim(batch->outboxes);
	foreach(cell, batch->outboxes)
	{
		const Outbox *outbox = lfirst(cell);

		if (!outbox->claimed)
			continue;
		if (!outbox->fault_is_stored)
			store_fault(outbox);
		for (int i = 0; i < Min(list_length(outbox->samples), batch->depth); i++)
		{
			Datum row = HeapTupleGetDatum(
				sample_to_row(list_nth(outbox->samples, i), layout, outbox->lease_id));

			if (i >= outbox->in_lease_ring)
				array_append_value(lease_rows, row);
			if (outbox->runs_claimed)
				array_append_value(run_rows, row);
		}
	}

	if (lease_rows->nelems > 0)
		query_run(&to_leases, array_argument(lease_rows));
	if (run_rows->nelems > 0)
		query_run(&to_runs, array_argument(run_rows));
}

static void
note_stored(Outbox *outbox, int depth)
{
	int count = Min(list_length(outbox->samples), depth);

	worker_status.processed += Max(count - outbox->in_lease_ring, 0);
	outbox->in_lease_ring = Max(outbox->in_lease_ring, count);
	outbox->fault_is_stored = true;
	if (outbox->runs_claimed || !outbox->feeds_runs)
		drop_oldest(outbox, count);
	if (outbox->samples == NIL)
		outbox_discard(outbox);
}

static Outcome
deliver(List *outboxes, int depth)
{
	Batch batch = {.outboxes = outboxes, .depth = depth};
	Outcome outcome = worker_transact("storing samples", store_batch, &batch);
	ListCell *cell;

	foreach(cell, outboxes)
	{
		Outbox *outbox = lfirst(cell);

		if (outcome == OUTCOME_COMMITTED && outbox->claimed)
			note_stored(outbox, depth);
		outbox->claimed = outbox->runs_claimed = false;
	}
	return outcome;
}

/* Find the samples that the database rejects, drop them, and show why in lease_status. */
static void
sift(Outbox *outbox)
{
	List *alone = list_make1(outbox);

	for (int tries = list_length(outbox->samples); tries > 0; tries--)
	{
		Outcome outcome = deliver(alone, 1);

		if (outcome == OUTCOME_POSTPONED)
			return;
		if (outcome == OUTCOME_FAILED)
		{
			drop_oldest(outbox, 1);
			outbox_set_fault(outbox, &worker_status.last_error);
		}
	}
	if (!outbox->fault_is_stored)
		deliver(alone, 0);
}

/* Keep one lease's trouble from the others. */
static void
deliver_singly(List *outboxes)
{
	Millis until = loop_now() + SINGLES_BUDGET_MS;
	ListCell *cell;

	foreach(cell, outboxes)
	{
		Outbox *outbox = lfirst(cell);
		Outcome outcome;

		/* Whatever happens, others go first next time. */
		dlist_move_tail(&queue, &outbox->node);
		outcome = deliver(list_make1(outbox), MAX_BACKLOG);
		outbox->troubled = outcome != OUTCOME_COMMITTED;
		if (outcome == OUTCOME_FAILED)
			sift(outbox);
		if (loop_now() >= until)
			break;
	}
}

static void
deliver_queue(void)
{
	List *together = NIL;
	List *singly = NIL;
	dlist_iter iterator;

	dlist_foreach(iterator, &queue)
	{
		Outbox *outbox = dlist_container(Outbox, node, iterator.cur);

		if (outbox->troubled)
			singly = lappend(singly, outbox);
		else
			together = lappend(together, outbox);
	}
	if (together != NIL && deliver(together, MAX_BACKLOG) != OUTCOME_COMMITTED)
		singly = list_concat(together, singly);
	deliver_singly(singly);
}

/* Write what is waiting, if it is time. */
void
outboxes_deliver(void)
{
	if (loop_now() >= delivery_due)
	{
		deliver_queue();
		delivery_due = dlist_is_empty(&queue) ? PG_INT64_MAX : loop_now() + WORKER_RETRY_MS;
	}
	worker_tick_by(delivery_due);
}
