/*
 * delivery.c
 *	  Sends one shipment of each store to the servers that the survey has found.
 *
 * All of them are asked for the keys that they have before any is sent a row, since a
 * cluster that has grown holds old rows on other shards than it would choose now.
 */
#include "postgres.h"

#include "utils/memutils.h"

#include "storage/common/store.h"
#include "warehouse/shards.h"
#include "workers/keeper/delivery.h"

static void ask_for_keys(Round *round);

/* NULL after the last.  Reports need a sandbox's size as soon as they find its samples. */
static const char *
shipped_table(int place)
{
	if (place == 0)
		return "sandbox_ledgers";
	if (--place == 0)
		return "sandboxes";
	for (const Store *const *store = stores; *store != NULL; store++)
	{
		if ((*store)->is_shipped && --place == 0)
			return (*store)->name;
	}
	return NULL;
}

/* NULL after the last. */
static const Server *
current_target(const Round *round)
{
	const List *targets = round->survey->targets;

	return round->server < list_length(targets) ? list_nth(targets, round->server) : NULL;
}

static void
store_progress(void *round)
{
	shipment_record(&((Round *) round)->shipment);
}

static void
end_shipment(Round *round)
{
	if (round->shipment.ranges != NIL &&
		!round_transact(round, "recording what was shipped", store_progress))
		return;
	round->leaves_more |= round->shipment.leaves_more;
	MemoryContextDelete(round->shipment.memory);
	round->has_shipped_all_stores = shipped_table(++round->store) == NULL;
	round->next = round->has_shipped_all_stores ? NULL : deliver_next_store;
}

static void
insert_rows(Round *round)
{
	for (const Server *target; (target = current_target(round)) != NULL; round->server++)
	{
		Span rows = row_batch_next_insert(&round->shipment.row_batch, target->shard);
		HttpRequest request;

		if (rows.length == 0)
			continue;
		request = warehouse_request(&round->warehouse, target->url, round->shipment.insert_query,
									rows, false);

		/* Else it may answer before it has the rows.  Older servers refuse the setting. */
		if (target->has_async_inserts)
			request.url = psprintf("%s&wait_for_async_insert=1", request.url);
		round_send(round, request, insert_rows);
		return;
	}
	end_shipment(round);
}

static void
place_rows(Round *round)
{
	if (!row_batch_place(&round->shipment.row_batch, round_answer(round),
						 list_length(round->survey->weights)))
		round_refuse_answer(round);
	round->next = insert_rows;
}

static void
begin_inserts(Round *round)
{
	MemoryContext caller = MemoryContextSwitchTo(round->shipment.memory);

	round->server = 0;
	round->next = insert_rows;
	if (round->shipment.is_for_shards && round->shipment.row_batch.rows != NIL)
		round_send(round,
				   shards_placement_request(&round->warehouse, current_target(round)->url,
											&round->shipment, round->survey->weights),
				   place_rows);
	MemoryContextSwitchTo(caller);
}

static void
compare_keys(Round *round)
{
	if (!row_batch_leave_out(&round->shipment.row_batch, round_answer(round)))
		round_refuse_answer(round);
	round->server++;
	round->next = ask_for_keys;
}

static void
ask_for_keys(Round *round)
{
	const Server *target = current_target(round);

	if (target != NULL && round->shipment.keys_query != NULL)
		round_send(round, round_query(round, target, round->shipment.keys_query), compare_keys);
	else
		begin_inserts(round);
}

static void
fill_shipment(void *round)
{
	shipment_read(&((Round *) round)->shipment);
}

void
deliver_next_store(Round *round)
{
	round->shipment = (Shipment){
		.memory = AllocSetContextCreate(round->memory, "crabtel shipment", ALLOCSET_DEFAULT_SIZES),
		.store = shipped_table(round->store),
		.is_for_shards = round->survey->weights != NIL};
	round->server = 0;
	if (round_transact(round, "reading rows to ship", fill_shipment))
		ask_for_keys(round);
}
