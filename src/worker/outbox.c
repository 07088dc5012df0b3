/*
 * outbox.c
 *	  Samples and faults on their way into the database.
 *
 * They are written in batches, since a transaction costs more than a sample.
 * A lease that someone has locked is skipped, and keeps a bounded backlog.
 */
#include "postgres.h"

#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"
#include "utils/memutils.h"
#include "utils/typcache.h"

#include "store/query.h"
#include "store/sample_row.h"
#include "worker/outbox.h"
#include "worker/worker.h"

#define BATCH_DELAY_MS 500
#define URGENT_DELAY_MS 20
#define MAX_BACKLOG 60

/* After a batch has failed, leases are tried one by one for this long. */
#define SINGLES_BUDGET_MS 100

static dlist_head queue = DLIST_STATIC_INIT(queue);
static Millis delivery_due = PG_INT64_MAX;

static void
enqueue(Outbox *outbox, Millis delay)
{
	if (!outbox->queued)
		dlist_push_tail(&queue, &outbox->node);
	outbox->queued = true;
	delivery_due = Min(delivery_due, loop_now() + delay);
}

void
outbox_set_fault(Outbox *outbox, const Fault *fault)
{
	if (outbox->fault_is_stored && fault_equal(&outbox->fault, fault))
		return;
	outbox->fault = *fault;
	outbox->fault_is_stored = false;
	enqueue(outbox, BATCH_DELAY_MS);
}

/* "urgent" means that someone is likely waiting for it. */
void
outbox_add_sample(Outbox *outbox, const Sample *sample, bool urgent)
{
	static const Fault no_fault;
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	if (list_length(outbox->samples) == MAX_BACKLOG)
	{
		pfree(linitial(outbox->samples));
		outbox->samples = list_delete_first(outbox->samples);
	}
	outbox->samples =
		lappend(outbox->samples, memcpy(palloc(sizeof(Sample)), sample, sizeof(Sample)));
	MemoryContextSwitchTo(caller);

	outbox_set_fault(outbox, &no_fault);
	enqueue(outbox, urgent ? URGENT_DELAY_MS : BATCH_DELAY_MS);
}

/* Drop the samples, and leave the queue. */
void
outbox_discard(Outbox *outbox)
{
	list_free_deep(outbox->samples);
	outbox->samples = NIL;
	if (outbox->queued)
		dlist_delete(&outbox->node);
	outbox->queued = false;
}

/* Lock the leases that nobody else has, so that nothing later waits. */
static void
claim_leases(List *batch)
{
	static KeptQuery query = {.sql = "SELECT * FROM crabtel_private.claim_leases($1)"};
	ArrayBuildState *ids = initArrayResult(TEXTOID, CurrentMemoryContext, false);
	ListCell *cell;
	uint64 count;

	foreach(cell, batch)
	{
		Outbox *outbox = lfirst(cell);

		outbox->claimed = false;
		array_append_value(ids, CStringGetTextDatum(outbox->lease_id));
	}

	count = query_run(&query, array_argument(ids));
	for (uint64 i = 0; i < count; i++)
	{
		Row row = query_row(i);
		bool is_null;
		int64 place = DatumGetInt64(row_value(&row, "place", INT8OID, &is_null));

		((Outbox *) list_nth(batch, (int) place - 1))->claimed = true;
	}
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
store_batch(void *batch)
{
	static KeptQuery to_leases = {.sql =
									  "INSERT INTO crabtel.lease_samples SELECT * FROM unnest($1)"};
	static KeptQuery to_runs = {.sql = "SELECT crabtel_private.feed_runs($1)"};
	Oid row_type = get_rel_type_id(public_table("lease_samples"));
	SampleLayout *layout = sample_layout(lookup_rowtype_tupdesc_copy(row_type, -1));
	ArrayBuildState *lease_rows = initArrayResult(row_type, CurrentMemoryContext, false);
	ArrayBuildState *run_rows = initArrayResult(row_type, CurrentMemoryContext, false);
	ListCell *cell;

	claim_leases(batch);
	foreach(cell, (List *) batch)
	{
		const Outbox *outbox = lfirst(cell);
		ListCell *sample;

		if (!outbox->claimed)
			continue;
		if (!outbox->fault_is_stored)
			store_fault(outbox);
		foreach(sample, outbox->samples)
		{
			Datum row = HeapTupleGetDatum(sample_to_row(lfirst(sample), layout, outbox->lease_id));

			array_append_value(lease_rows, row);
			if (outbox->feeds_runs)
				array_append_value(run_rows, row);
		}
	}

	if (lease_rows->nelems > 0)
		query_run(&to_leases, array_argument(lease_rows));
	if (run_rows->nelems > 0)
		query_run(&to_runs, array_argument(run_rows));
}

static Outcome
deliver(List *batch)
{
	Outcome outcome = worker_transact("storing samples", store_batch, batch);
	ListCell *cell;

	foreach(cell, batch)
	{
		Outbox *outbox = lfirst(cell);

		if (outcome == OUTCOME_COMMITTED && outbox->claimed)
		{
			worker_status.processed += list_length(outbox->samples);
			outbox->fault_is_stored = true;
			outbox_discard(outbox);
		}
	}
	return outcome;
}

/* Keep one lease's trouble from the others.  Samples that the database rejects are dropped. */
static void
deliver_singly(List *batch)
{
	Millis until = loop_now() + SINGLES_BUDGET_MS;
	ListCell *cell;

	foreach(cell, batch)
	{
		Outbox *outbox = lfirst(cell);

		/* Whatever happens, others go first next time. */
		dlist_move_tail(&queue, &outbox->node);
		if (deliver(list_make1(outbox)) == OUTCOME_FAILED)
		{
			outbox_discard(outbox);
			outbox_set_fault(outbox, &worker_status.last_error);
			deliver(list_make1(outbox));
		}
		if (loop_now() >= until)
			break;
	}
}

/* Write what is waiting, if it is time. */
void
outboxes_deliver(void)
{
	if (loop_now() >= delivery_due)
	{
		List *batch = NIL;
		dlist_iter iterator;

		dlist_foreach(iterator, &queue)
			batch = lappend(batch, dlist_container(Outbox, node, iterator.cur));
		if (batch != NIL && deliver(batch) != OUTCOME_COMMITTED)
			deliver_singly(batch);
		delivery_due = dlist_is_empty(&queue) ? PG_INT64_MAX : loop_now() + WORKER_RETRY_MS;
	}
	worker_tick_by(delivery_due);
}
