/*
 * subscription.c
 *	  Tells workers that a table they follow has changed.
 *
 * Workers cannot LISTEN.  Instead a trigger notes the topic, and the commit
 * bumps its counter in shared memory and sets the workers' latches.
 */
#include "postgres.h"

#include "access/xact.h"
#include "commands/trigger.h"
#include "utils/rel.h"

#include "workers/runtime/subscription.h"
#include "workers/runtime/worker.h"

/* A burst of changes costs one reload in this long. */
#define MIN_RELOAD_GAP_MS 100

/* Prepared transactions and logical replication change tables unannounced. */
#define MAX_RELOAD_GAP_MS 30000

static const char *const topic_tables[] = {
	[TOPIC_LEASES] = "leases",		 [TOPIC_RUNS] = "runs",
	[TOPIC_SOURCES] = "sources",	 [TOPIC_CONTROLS] = "controls",
	[TOPIC_SANDBOXES] = "sandboxes", [TOPIC_EVENTS] = "sandbox_events",
	[TOPIC_TOKENS] = "tokens",		 [TOPIC_WAREHOUSE] = "warehouse",
};

static bool changed_here[TOPIC_COUNT];

static void
announce(Topic topic)
{
	pg_atomic_fetch_add_u32(&registry->changes[topic], 1);

	/* Events are frequent, and only the portal, which is last, follows them. */
	for (int id = topic == TOPIC_EVENTS ? WORKER_PORTAL : 0; id < WORKER_COUNT; id++)
	{
		Latch *latch = registry_read(id).latch;

		if (latch != NULL)
			SetLatch(latch);
	}
}

/* XACT_EVENT_COMMIT comes after the commit has become visible. */
static void
at_transaction_end(XactEvent event, void *unused)
{
	if (event != XACT_EVENT_COMMIT && event != XACT_EVENT_ABORT && event != XACT_EVENT_PREPARE)
		return;

	for (int topic = 0; topic < TOPIC_COUNT; topic++)
	{
		if (changed_here[topic] && event == XACT_EVENT_COMMIT)
			announce(topic);
		changed_here[topic] = false;
	}
}

/* Trigger: announce a change of this table if the transaction commits. */
PG_FUNCTION_INFO_V1(crabtel_announce_change);
Datum
crabtel_announce_change(PG_FUNCTION_ARGS)
{
	static bool callback_registered;
	const char *table;

	if (!CALLED_AS_TRIGGER(fcinfo))
		ereport(ERROR, errcode(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED),
				errmsg("function must be fired as a trigger"));

	if (registry != NULL && !callback_registered)
		RegisterXactCallback(at_transaction_end, NULL);
	callback_registered = true;

	table = RelationGetRelationName(((TriggerData *) fcinfo->context)->tg_relation);
	for (int topic = 0; topic < TOPIC_COUNT; topic++)
		changed_here[topic] |= strcmp(table, topic_tables[topic]) == 0;
	return PointerGetDatum(NULL);
}

/* Run "reload" in a transaction, if the table may have changed since the last time. */
void
subscription_follow(Subscription *subscription, const char *activity, Callback reload, void *arg)
{
	uint32 changes = pg_atomic_read_u32(&registry->changes[subscription->topic]);
	Millis now = loop_now();

	if (changes == subscription->seen && now < subscription->at_latest)
		return;
	if (now < subscription->not_before)
	{
		worker_tick_by(subscription->not_before);
		return;
	}

	subscription->seen = changes;
	subscription->not_before = now + MIN_RELOAD_GAP_MS;
	subscription->at_latest = now + MAX_RELOAD_GAP_MS;
	if (worker_transact(activity, reload, arg) != OUTCOME_COMMITTED)
		subscription_retry(subscription);
}

/* Make it due as if the table had changed. */
void
subscription_hasten(Subscription *subscription)
{
	subscription->at_latest = 0;
}

/* Make it due after a pause. */
void
subscription_retry(Subscription *subscription)
{
	subscription_hasten(subscription);
	subscription->not_before = loop_now() + WORKER_RETRY_MS;
}
